package vm

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

var codeBlock = regexp.MustCompile("(?s)```(sh|console)\n(.*?)```")

// cloneOfCheckout goes through a repository of its own, so that it has uncommitted changes too.
func cloneOfCheckout(t *testing.T) string {
	origin, clone := t.TempDir(), filepath.Join(t.TempDir(), "a clone")
	git := []string{"-C", rig.Bin(".."), "--git-dir", origin, "--work-tree", ".", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"}
	rig.Host(t, "git", "init", "--bare", origin)
	rig.Host(t, "git", append(git, "add", "--all")...)
	rig.Host(t, "git", append(git, "commit", "-m", "test")...)
	rig.Host(t, "git", "clone", "file://"+origin, clone)
	return clone
}

// installPackage builds the checkout as a user would, checks its packages, and returns the prefix that the .deb has filled.
func installPackage(t *testing.T, arch string) string {
	clone, made, unpacked := cloneOfCheckout(t), t.TempDir(), t.TempDir()
	// The rescue shell is slow to build, and has been built already. Only the tests of its own run it.
	rig.Host(t, "mkdir", "-p", filepath.Join(clone, "bin", arch))
	rig.Host(t, "cp", rig.Bin("arm64", "rescue"), rig.Bin("arm64", "rescue.commands"), filepath.Join(clone, "bin", arch))
	rig.Host(t, "make", "-C", clone, "install", "dist", "PREFIX="+made, "ARCHES="+arch, "VERSION=v1.2.3")
	dist := filepath.Join(clone, "dist")
	rig.Host(t, "dpkg", "--root", unpacked, "--log", os.DevNull, "--force-not-root", "--install", filepath.Join(dist, "twinboot_1.2.3_"+runtime.GOARCH+".deb"))
	checkPackages(t, arch, dist, made, filepath.Join(unpacked, "usr"))
	testkit.Check(t, os.RemoveAll(clone))
	return filepath.Join(unpacked, "usr")
}

func TestPackages(t *testing.T) {
	runsIn(t, tierDefault)
	t.Parallel()
	installPackage(t, "arm64")
}

func checkPackages(t *testing.T, arch, dist, made, installed string) {
	untarred, device := t.TempDir(), t.TempDir()
	rig.Host(t, "tar", "-C", untarred, "--strip-components=1", "-xf", filepath.Join(dist, "twinboot-1.2.3-"+runtime.GOARCH+".tar.gz"))
	rig.Host(t, "diff", "-r", "-x", "sbom", made, untarred)
	rig.Host(t, "diff", "-r", "-x", "copyright", untarred, installed)
	rig.Host(t, "dpkg-deb", "-x", filepath.Join(dist, "twinboot-device_1.2.3_"+arch+".deb"), device)
	for command, want := range map[string]string{
		"$0/bin/twinboot --version": "twinboot version v1.2.3",
		map[string]string{"arm64": "qemu-aarch64", "amd64": "qemu-x86_64"}[arch] + " $1/bin/twinctl --version": "twinctl version v1.2.3",
		"zcat $0/share/man/man1/twinboot-image.1.gz":                                                           "--slot-size",
		"zcat $1/share/man/man1/twinctl-app-rollback.1.gz":                                                     "twinctl app rollback",
		"cat $1/lib/systemd/system/*.service":                                                                  "twinctl mark-good",
		"cat $1/share/doc/twinboot-device/THIRD-PARTY":                                                         "filippo.io/age",
		"cat $1/share/doc/twinboot-device/sbom/twinctl.cdx.json":                                               "pkg:golang/filippo.io/age@",
		"cat $0/share/doc/twinboot/sbom/" + arch + "/init.cdx.json":                                            "pkg:golang/github.com/u-root/u-root@",
		"cat $0/share/doc/twinboot/copyright":                                                                  "BSD 3-Clause",

		". $0/share/bash-completion/completions/twinctl; complete -p twinctl": "__start_twinctl",
	} {
		if out := rig.Host(t, "bash", "-ec", command, installed, filepath.Join(device, "usr")); !strings.Contains(out, want) {
			t.Errorf("%s lacks %q:\n%s", command, want, out)
		}
	}
}

// The test types what the page says, with no Go and no checkout in reach, and never as root.
func TestWalkthrough(t *testing.T) {
	runsIn(t, tierCI)
	t.Parallel()
	prefix, d := installPackage(t, "amd64"), rig.NewBlank(t, rig.AMD64, rig.Setup{Flavour: "cloud-amd64"})
	d.Dir = t.TempDir()
	shared := t.TempDir()
	rig.Host(t, "cp", "-r", rig.AMD64.Packages(t, "ovmf")+"/usr/share/OVMF", shared)
	rig.Host(t, "chmod", "a+rwx", d.Dir, filepath.Dir(d.Dir), filepath.Dir(prefix))
	rig.Host(t, "chmod", "-R", "a+rX", shared)
	shell := func(script string) *exec.Cmd {
		cmd := exec.Command("sh", "-ec", script)
		if os.Geteuid() == 0 {
			cmd = exec.Command("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "--pdeathsig=KILL", "sh", "-ec", script)
		}
		cmd.Dir, cmd.Env = d.Dir, []string{"PATH=" + prefix + "/bin:/usr/bin:/bin", "HOME=" + d.Dir, "MIRROR=" + rig.Mirror(t), "XDG_DATA_DIRS=" + shared}
		for _, name := range []string{"http_proxy", "https_proxy", "no_proxy", "APT_CONFIG"} {
			if value, isSet := os.LookupEnv(name); isSet {
				cmd.Env = append(cmd.Env, name+"="+value)
			}
		}
		return cmd
	}
	for _, block := range codeBlock.FindAllStringSubmatch(string(testkit.ReadFile(t, prefix+"/share/doc/twinboot/docs/walkthrough.md")), -1) {
		switch kind, text := block[1], block[2]; {
		case kind == "console":
			typeOnDevice(t, d, text)
		case strings.HasPrefix(text, "twinboot run"):
			d.Start(shell("exec " + text))
			d.Expect("twinboot: booting 1.0")
			d.Expect("Debian GNU/Linux")
			d.ExpectWithin(10*time.Minute, "twinboot: booting 1.1")
			d.LogIn()
		default:
			if out, err := shell(text).CombinedOutput(); err != nil {
				t.Fatalf("%s%v\n%s", text, err, out)
			}
		}
	}
	d.Run("twinctl log | grep 'install.*1.1.*10.0.2.100'")
}

// typeOnDevice runs each command of a transcript. Its output must have the lines that follow it there.
func typeOnDevice(t *testing.T, d *rig.Device, transcript string) {
	for _, exchange := range strings.Split(transcript, "device# ")[1:] {
		command, want, _ := strings.Cut(exchange, "\n")
		if command == "reboot" {
			d.Send(command)
			d.LogIn()
			continue
		}
		got := strings.Join(strings.Fields(d.Run(command)), " ")
		for line := range strings.Lines(want) {
			if !strings.Contains(got, strings.TrimSpace(line)) {
				t.Fatalf("%s: want %q in %q", command, line, got)
			}
		}
	}
}
