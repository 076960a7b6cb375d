package vm

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// The script "releasing" runs the same page without --test, and checks what each command leaves.
func TestReleasingByTheManual(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	p := newProject(t, rig.ARM64, "", "")
	server := httptest.NewServer(http.FileServer(http.Dir(p.Path("site"))))
	defer server.Close()
	testkit.WriteFile(t, p.Path("twinboot.toml"), "tries = 1\n"+quickGate)
	for name, content := range map[string]string{
		"sign":   "#!/bin/sh\nexec openssl pkeyutl -sign -rawin -inkey release.key -in /dev/stdin\n",
		"upload": "#!/bin/sh\nmkdir -p site && cp -R \"$1\"/. site\n", "sbom.spdx.json": "{}",
	} {
		testkit.Check(t, os.WriteFile(p.Path(name), []byte(content), 0o755))
	}
	rig.Host(t, "tar", "-C", p.root("1.0"), "--owner=0", "--group=0", "-cf", p.Path("rootfs.tar"), ".")
	script := strings.NewReplacer("https://updates.example.com", server.URL, "[build]\n", fmt.Sprintf(
		"[build]\nquick = true\nkernel_image = %q\nmodules_dir = %q\ncmdline = %q\n", p.Kernel.Image, p.Kernel.ModulesDir, "quiet "+p.Cmdline,
	)).Replace(testkit.ScriptOf(string(testkit.ReadFile(t, "../../docs/releasing.md"))))
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = p.Dir, append(os.Environ(), "PATH="+rig.Bin()+":"+os.Getenv("PATH"))
	out, err := cmd.CombinedOutput()
	for _, want := range []string{"from 1.0, with 1.0-to-1.1.twb", "disk of 1.0 was made again", "1.1 is fit to ship"} {
		if err != nil || !strings.Contains(string(out), want) {
			t.Fatalf("%v, or no %q:\n%s", err, want, out)
		}
	}
	p.test(allPassed, "--dev")
}

// With verity, init checks the signature in the slot, so this shows the disks of a clear twin and of a later signature.
func TestEncryptedReleaseSignedElsewherePassesItsTest(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	p := newProject(t, rig.ARM64, "tries = 1\nverity = true\nidentity = \"/data/device.age\"\n"+quickGate,
		"encrypt_to = [\"fleet.txt\"]\ndecrypt_with = \"fleet.age\"\n")
	rig.Host(t, "age-keygen", "-o", p.Path("fleet.age"))
	rig.Host(t, "age-keygen", "-y", "-o", p.Path("fleet.txt"), p.Path("fleet.age"))
	p.build("1.0")
	p.Twinboot("keygen", "--out", "throwaway")
	p.Twinboot("build", "--quick", "--all-root", "--key", "throwaway.key", "--version", "1.1", p.root("1.1"))
	p.Twinboot("sign", "--key", "release.key", "--replace", "out/1.1.twb", "out/1.0-to-1.1.twb")
	p.Twinboot("build", "--version", "1.1", "out/1.1.twb")
	if report := p.test(allPassed); !strings.Contains(report.Steps[0].Detail, "1.0-to-1.1.twb") {
		t.Error(report.Steps[0].Detail)
	}
}
