package vm

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/build/fitness"
	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// A project is a folder in which `twinboot build` makes releases of the rig's BusyBox.
type project struct {
	*rig.Device
	t *testing.T
}

const quickGate = "health = {checks = [\"/bin/sh /etc/check\"], settle = \"1s\", timeout = \"5s\"}\n"

// newProject takes the device's settings, and lines for the table [build].
func newProject(t *testing.T, board rig.Board, settings, build string) project {
	d := rig.NewBlank(t, board, hurried(rig.Setup{}))
	testkit.WriteFile(t, d.Path("twinboot.toml"), fmt.Sprintf("compatible = \"demo\"\nkeys = [\"release.pub\"]\n%s"+
		"[build]\nslot_size = \"128M\"\ndata_size = \"32M\"\nkernel_image = %q\nmodules_dir = %q\ncmdline = %q\n%s",
		settings, d.Kernel.Image, d.Kernel.ModulesDir, "quiet "+d.Cmdline, build))
	return project{d, t}
}

func (p project) root(version string, tweaks ...rig.Tweak) string {
	return p.RootImage(version, append([]rig.Tweak{rig.As("folder"), rig.Put("/etc/check", "true\n")}, tweaks...)...)
}

func (p project) build(version string, tweaks ...rig.Tweak) {
	p.Twinboot("build", "--quick", "--all-root", "--version", version, p.root(version, tweaks...))
}

// command finds UEFI's firmware in the rig's cache.
func (p project) command(args ...string) *exec.Cmd {
	cmd := exec.Command(rig.Bin("twinboot"), args...)
	cmd.Dir, cmd.Env = p.Dir, os.Environ()
	if bytes.Contains(testkit.ReadFile(p.t, p.Path("twinboot.toml")), []byte(`"uefi"`)) {
		firmware := map[string]string{"amd64": "ovmf", "arm64": "qemu-efi-aarch64"}[p.Board.Arch]
		cmd.Env = append(cmd.Env, "XDG_DATA_DIRS="+rig.AMD64.Packages(p.t, firmware)+"/usr/share")
	}
	return cmd
}

// test runs `twinboot test`, and compares the results of its steps, as in "passed failed skipped".
func (p project) test(want string, args ...string) (report fitness.Report) {
	p.t.Helper()
	var progress strings.Builder
	cmd := p.command(append([]string{"test", "--json"}, args...)...)
	cmd.Stderr = &progress
	out, _ := cmd.Output()
	var results []string
	_ = json.Unmarshal(out, &report)
	for _, step := range report.Steps {
		results = append(results, step.Result)
	}
	wantCode := map[bool]int{true: 1}[strings.Contains(want, "failed")]
	if got := strings.Join(results, " "); got != want || cmd.ProcessState.ExitCode() != wantCode {
		log, _ := os.ReadFile(p.Path(report.LogFile))
		p.t.Fatalf("exit %d with %q, want %q\n%s\n%s", cmd.ProcessState.ExitCode(), got, want, &progress, log)
	}
	p.t.Log(&progress)
	return report
}

const allPassed = "passed passed passed passed passed"

func TestBuildPublishesOnlyWhatPassesItsTest(t *testing.T) {
	runsIn(t, tierDefault)
	t.Parallel()
	p := newProject(t, rig.ARM64, "tries = 2\n"+quickGate, "publish = \"www\"\n")
	p.build("1.0")
	index, disk := testkit.ReadFile(t, p.Path("www/index.json")), rig.Host(t, "cksum", p.Path("out/1.0.img"))

	out, err := p.command("build", "--quick", "--all-root", "--test", "--version", "1.1", p.root("1.1", rig.CrashingInit)).CombinedOutput()
	if err == nil || !bytes.Contains(out, []byte("step 1 has failed")) || !bytes.Contains(out, []byte("init is crashing | Kernel panic")) {
		t.Fatalf("%v\n%s", err, out)
	}
	left, _ := filepath.Glob(p.Path("out/*1.1*"))
	if len(left) != 1 || !bytes.Contains(testkit.ReadFile(t, left[0]), []byte("twinboot: booting 1.1")) {
		t.Errorf("want only the log, with the console: %v", left)
	}
	if !bytes.Equal(index, testkit.ReadFile(t, p.Path("www/index.json"))) {
		t.Error("the broken release was published")
	}

	said := p.Twinboot("build", "--quick", "--all-root", "--test", "--version", "1.1", p.root("1.1"))
	for _, want := range []string{"with 1.0-to-1.1.twb", "back after 2 cuts", "1.1 is fit to ship: see", "published out/1.1.twb"} {
		if !strings.Contains(said, want) {
			t.Errorf("no %q in:\n%s", want, said)
		}
	}
	temporary, _ := filepath.Glob(p.Path("out/.twinboot-*"))
	if len(temporary) > 0 || disk != rig.Host(t, "cksum", p.Path("out/1.0.img")) {
		t.Errorf("the test has changed the factory's disk, or has left %v", temporary)
	}
	if shipped := testkit.ReadFile(t, p.Path("out/1.1.twb")); bytes.Contains(shipped, []byte("twinboot-visitor")) {
		t.Error("the visitor is in the bundle")
	}
}

func TestFirstReleaseIsTestedAgainstItself(t *testing.T) {
	runsIn(t, tierCI)
	t.Parallel()
	p := newProject(t, rig.ARM64, "tries = 1\n", "confirm = \"boot\"\n")
	p.build("1.0")
	p.test(allPassed, "--junit", "junit.xml")
	var suite struct {
		Cases []struct{} `xml:"testcase"`
	}
	if err := xml.Unmarshal(testkit.ReadFile(t, p.Path("junit.xml")), &suite); err != nil || len(suite.Cases) != 5 {
		t.Errorf("%v: %d cases", err, len(suite.Cases))
	}
}

func TestReleasesAreTestedOnEachKindOfDevice(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	for name, c := range map[string]struct {
		board           rig.Board
		settings, build string
	}{
		"amd64":            {rig.AMD64, "", ""},
		"arm":              {rig.ARM, "", ""},
		"riscv64":          {rig.RISCV64, "", ""},
		"amd64-uefi":       {rig.AMD64, "", uefiBuild},
		"arm64-uefi":       {rig.ARM64, "", uefiBuild},
		"kexec":            {rig.ARM64, "kernel = \"kexec\"\n", ""},
		"loader":           {rig.ARM64, "kernel = \"loader\"\nverity = true\n" + bootPair, ""},
		"single-partition": {rig.ARM64, "storage = \"files\"\n", ""},
		"rockchip-pinned":  {rig.ARM64, "disk = \"/dev/mmcblk0\"\n", "board = \"rockchip\"\n"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if c.build == uefiBuild {
				stubs, _ := filepath.Glob(c.board.Packages(t, "systemd-boot-efi") + "/usr/lib/systemd/boot/efi/linux[xa][6a]*.efi.stub")
				c.build += fmt.Sprintf("efi_stub = %q\n", stubs[0])
			}
			p := newProject(t, c.board, "tries = 1\n"+quickGate+c.settings, c.build)
			p.build("1.0")
			p.build("1.1")
			p.test(allPassed)
		})
	}
}

const uefiBuild = "board = \"uefi\"\n"

// The root has modules for its own kernel only, which twinctl and init would hold against the stand-in.
func TestKernelThatQEMUCannotRunGetsAStandIn(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	p := newProject(t, rig.ARM64, "tries = 1\n"+quickGate, "")
	modules := rig.Put("/lib/modules/"+p.Kernel.Release+"/modules.builtin", "")
	p.build("1.0", modules)
	p.build("1.1", modules)
	standIn := rig.ARM64.Kernel(t, rig.ARM64.OtherFlavour)
	report := p.test(allPassed, "--kernel", standIn.Image, "--modules-dir", standIn.ModulesDir)
	if !strings.Contains(strings.Join(report.StandIns, " "), standIn.Image) {
		t.Errorf("the report does not name the stand-in: %q", report.StandIns)
	}

	// Without its drivers, a kernel finds no disk.
	report = p.test("failed skipped skipped skipped skipped", "--kernel", standIn.Image)
	if !strings.Contains(report.Steps[0].Detail, "--modules-dir") {
		t.Errorf("no remedy in %q", report.Steps[0].Detail)
	}
}

func TestBrokenRootsFailTheirTestForTheRightReason(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	atBoot := func(script string) rig.Tweak { return rig.Append("/etc/rc", script+"\n") }
	ownSettings := func(settings string) rig.Tweak { return rig.Put("/etc/twinboot/twinboot.toml", settings) }
	const atUpdate = "failed skipped skipped skipped skipped"
	for name, c := range map[string]struct {
		fault          rig.Tweak
		results, cause string
	}{
		"init-crashes":       {rig.CrashingInit, atUpdate, "init is crashing | Kernel panic"},
		"no-interpreter":     {rig.Put("/sbin/init", "#!/bin/bash\n"), atUpdate, "/bin/bash"},
		"check-fails":        {rig.Put("/etc/check", "echo the pump is dry; false\n"), atUpdate, "check 1: /bin/sh: exit status 1: the pump is dry"},
		"start-up-hangs":     {func(s *rig.System) { atBoot("sleep 1000")(s); ownSettings("confirm_deadline = \"10s\"\n")(s) }, atUpdate, "not confirmed within 10s"},
		"key-is-missing":     {ownSettings("keys = [\"typo.pub\"]\n"), atUpdate, "typo.pub"},
		"powers-off":         {atBoot("echo the battery is flat; poweroff -f"), atUpdate, "the battery is flat"},
		"wipes-var":          {atBoot("rm -f /var/*"), "passed failed skipped skipped skipped", "written to /var is lost"},
		"vetoes-installs":    {ownSettings("hooks.before_install = [\"/bin/busybox false\"]\n"), "passed passed failed skipped skipped", "before_install hook"},
		"boots-only-once":    {rig.Put("/sbin/init", "#!/bin/sh\nmkdir /var/lock && exec /bin/busybox init\n"), "passed passed passed failed skipped", "/var/lock"},
		"needs-earlier-data": {rig.Put("/etc/check", "cat /var/database\n"), "passed passed passed passed failed", "/var/database"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newProject(t, rig.ARM64, "tries = 1\n"+quickGate, "")
			p.build("1.0", atBoot("echo rows >/var/database"))
			p.build("1.1", c.fault)
			report := p.test(c.results)
			if err := report.Err(); !strings.Contains(err.Error(), c.cause) {
				t.Errorf("want %q in: %v", c.cause, err)
			}
		})
	}
}

func TestRunGivesTheConsoleOfACopy(t *testing.T) {
	runsIn(t, tierDefault)
	t.Parallel()
	p := newProject(t, rig.ARM64, quickGate, "")
	p.build("1.0")
	p.build("1.1")
	disk := rig.Host(t, "cksum", p.Path("out/1.0.img"))
	p.Start(p.command("run", "--version", "1.0"))
	p.Ready()
	p.Run("echo mine >/etc/note; ! pidof twinboot-visitor")
	p.Reboot()
	p.Want("cat /etc/version /etc/note", "1.0\nmine")
	p.Shutdown()
	temporary, _ := filepath.Glob(p.Path("out/.twinboot-*"))
	if len(temporary) > 0 || disk != rig.Host(t, "cksum", p.Path("out/1.0.img")) {
		t.Errorf("the factory's disk has changed, or %v is left", temporary)
	}

	escape := p.command("run")
	escape.Stdin = strings.NewReader("\x1d")
	if out, err := escape.CombinedOutput(); err != nil || !bytes.Contains(out, []byte("a copy of out/1.1.img")) {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestOrdinaryRootsPassTheirTest(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	for initSystem := range initPackages {
		t.Run(initSystem, func(t *testing.T) {
			t.Parallel()
			root, checks := ordinaryDebian(t, "trixie", initSystem), "health.checks = [\"/usr/bin/pidof sshd\"]\nhealth.timeout = \"2m\"\n"
			if initSystem == "systemd" {
				root, checks = debian13WithoutIdentity(t), ""
			}
			p := project{rig.NewBlank(t, rig.AMD64, hurried(rig.Setup{Flavour: "cloud-amd64"})), t}
			testkit.WriteFile(t, p.Path("twinboot.toml"), fmt.Sprintf("compatible = \"demo\"\nkeys = [\"release.pub\"]\ntries = 1\n"+
				"health.settle = \"6s\"\n%s[build]\ncmdline = %q\n", checks, "quiet "+p.Cmdline))
			p.Twinboot("build", "--quick", "--version", "1.0", root)
			p.test(allPassed)
		})
	}
}

func TestDebianAsASquashfsPassesItsTest(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	p, root := project{rig.NewBlank(t, rig.AMD64, hurried(rig.Setup{Flavour: "cloud-amd64"})), t}, ordinaryDebian(t, "trixie", "sysvinit")
	testkit.WriteFile(t, p.Path("twinboot.toml"), fmt.Sprintf("compatible = \"demo\"\nkeys = [\"release.pub\"]\ntries = 1\nverity = true\n"+
		"health.settle = \"6s\"\nhealth.checks = [\"/usr/bin/pidof sshd\"]\nhealth.timeout = \"2m\"\n[build]\nfilesystem = \"squashfs\"\ncmdline = %q\n", "quiet "+p.Cmdline))
	p.Twinboot("build", "--version", "1.0", root)
	p.Twinboot("build", "--version", "1.1", root)
	p.test(allPassed)
}
