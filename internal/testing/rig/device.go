package rig

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/twinboot/twinboot/update"
)

// Setup is how a device differs from the plain one.
type Setup struct {
	// Config is added to the smallest configuration.
	Config  string
	Cmdline string
	// Flavour replaces the board's kernel.
	Flavour string
	// Suite is the Debian release that the kernel comes from, if not the usual one. LoaderSuite is the same for U-Boot or the EFI stub.
	Suite, LoaderSuite string
	// These are added to those commands of twinboot.
	InitramfsFlags, BundleFlags, ImageFlags []string
	// Factory changes version 1.0, which the disk starts with.
	Factory []Tweak
	// Direct has QEMU load the kernel, which is quicker when U-Boot plays no part.
	Direct bool
	// DiskDevice replaces QEMU's device for the boot disk, and QEMU adds arguments.
	DiskDevice string
	QEMU       []string
	MemoryMiB  int
	// TPM, if set, names the chip that the board has from the next PowerOn. Each name is another chip.
	TPM string
	// Strux makes the releases in that format.
	Strux bool
}

// Device is a board with a disk.
type Device struct {
	Setup
	Board  Board
	Kernel Kernel
	// Dir has disk.img, initramfs, twinboot.toml, the keys, and the bundles in media/.
	Dir string
	// Program replaces this checkout's twinboot.
	Program string
	// ReadOnly write-protects the disk from the next PowerOn.
	ReadOnly bool
	// Faults count from the next PowerOn.
	Faults []Fault
	// IgnoresTryboot is for the model of a Raspberry Pi's firmware.
	IgnoresTryboot bool
	// ColdReboots gives each reboot a new QEMU. One that is reset keeps its translations of the last boot's code,
	// and if a system has run many programs, the next kernel can take minutes to overwrite the memory that they were in.
	ColdReboots bool
	*machine
	// lastRun is what the console showed before a reboot that took a new QEMU.
	lastRun   string
	recording bool
	t         T
}

// NewDevice builds a device that has version 1.0 in slot A. It is still off.
func NewDevice(t T, board Board, setup Setup) *Device {
	t.Helper()
	d := NewBlank(t, board, setup)
	d.BuildInitramfs(d.Kernel, d.Path("initramfs"), board.driverFlags()...)
	d.Release("1.0", setup.Factory...)
	d.BuildDisk()
	return d
}

// NewBlank makes a device that has only its key and configuration.
func NewBlank(t T, board Board, setup Setup) *Device {
	t.Helper()
	if f := board.family; f != nil {
		setup.Config, setup.Cmdline = f.config+setup.Config, f.cmdline+setup.Cmdline
	}
	d := &Device{Setup: setup, Board: board, Kernel: board.From(setup.Suite).Kernel(t, cmp.Or(setup.Flavour, board.Flavour)), Dir: t.TempDir(), t: t}
	kind := "ed25519"
	if setup.Strux {
		kind, d.BundleFlags = "rsa", append(d.BundleFlags, "--format", "strux")
	}
	d.Twinboot("keygen", "--out", "release", "--type", kind)
	writeFile(t, d.Path("twinboot.toml"), []byte("compatible = \"demo\"\nkeys = [\"release.pub\"]\n"+setup.Config), 0o644)
	check(t, os.Mkdir(d.Path("media"), 0o755))
	t.Cleanup(func() {
		if d.machine != nil && t.Failed() {
			t.Logf("the console:\n%s", d.Console())
		}
		d.PowerOff()
	})
	return d
}

// Path names a file in Dir.
func (d *Device) Path(name string) string { return filepath.Join(d.Dir, name) }

// Twinboot runs the host's tool in Dir.
func (d *Device) Twinboot(args ...string) string {
	d.t.Helper()
	return hostIn(d.t, d.Dir, cmp.Or(d.Program, Bin("twinboot")), args...)
}

// Offline runs twinctl on the disk, while the device is off.
func (d *Device) Offline(args ...string) string {
	d.t.Helper()
	return hostIn(d.t, d.Dir, Bin("twinctl"), append([]string{"--config", "twinboot.toml", "--disk", "disk.img"}, args...)...)
}

// BuildInitramfs builds the device's initramfs for a kernel.
func (d *Device) BuildInitramfs(kernel Kernel, out string, flags ...string) {
	d.t.Helper()
	d.Twinboot(slices.Concat([]string{"initramfs", "--config", "twinboot.toml", "--arch", d.Board.Arch, "--modules-dir", kernel.ModulesDir, "--out", out},
		flags, d.InitramfsFlags)...)
}

// BuildDisk builds the disk from the initramfs and version 1.0.
func (d *Device) BuildDisk() (said string) {
	d.t.Helper()
	return d.Twinboot(slices.Concat(
		[]string{"image", "--bundle", "media/1.0.twb", "--slot-size", "96M", "--data-size", "32M", "--out", "disk.img"}, d.bootFlags(d.Kernel, "initramfs"), d.ImageFlags,
	)...)
}

func (d *Device) cmdline() string {
	return "console=" + d.Board.console + " quiet panic=-1 " + d.Cmdline
}

// Release makes a bundle. From the next PowerOn, the device has it as /media/VERSION.twb.
func (d *Device) Release(version string, tweaks ...Tweak) {
	d.t.Helper()
	s := d.newSystem(version, tweaks)
	image := s.makeImage()
	flags := append(s.flags, "--key", s.SignedBy+".key")
	if s.recipe == "" {
		d.Bundle(version, image, flags...)
	} else {
		d.Recipe(version, fmt.Sprintf("[[payload]]\nslot = \"rootfs\"\nsource = %q\n%s", image, s.recipe), flags...)
	}
}

// Recipe is Release for the text of a bundle.toml, whose sources are in Dir.
func (d *Device) Recipe(version, recipe string, flags ...string) {
	d.t.Helper()
	writeFile(d.t, d.Path("bundle.toml"), []byte(recipe), 0o644)
	d.Twinboot(slices.Concat([]string{"bundle", "--compatible", "demo", "--version", version, "--out", "media/" + version + ".twb", "."}, d.BundleFlags, flags)...)
}

// Bundle is Release for an image that exists.
func (d *Device) Bundle(version, image string, flags ...string) {
	d.t.Helper()
	d.Twinboot(slices.Concat([]string{"bundle", "--compatible", "demo", "--version", version, "--rootfs", image, "--out", "media/" + version + ".twb"}, d.BundleFlags, flags)...)
}

// Install installs a release on the running device.
func (d *Device) Install(version string, flags ...string) {
	d.t.Helper()
	d.Run("twinctl install /media/" + version + ".twb " + strings.Join(flags, " "))
}

// Update installs a release, reboots into it and confirms it.
func (d *Device) Update(version string) {
	d.t.Helper()
	d.Install(version)
	d.Reboot()
	d.Want("cat /etc/version", version)
	d.Run("twinctl mark-good")
}

// Status asks the running device.
func (d *Device) Status() (status update.Status) {
	d.t.Helper()
	check(d.t, json.Unmarshal([]byte(d.Run("twinctl status --json")), &status))
	return status
}

// WantStatus compares a summary like "booted=A A=good:1.0 B=pending:1.1 tries=3".
// It checks too that the files that run are the booted slot's.
func (d *Device) WantStatus(want string) update.Status {
	d.t.Helper()
	s := d.Status()
	got := fmt.Sprintf("booted=%s A=%s:%s B=%s:%s", s.Booted, s.Slots["A"].State, s.Slots["A"].Version, s.Slots["B"].State, s.Slots["B"].Version)
	if s.Pending != nil {
		got += fmt.Sprintf(" tries=%d", s.Tries)
	}
	if s.Degraded {
		got += " degraded"
	}
	if got != want {
		d.t.Fatalf("status:\n got %s\nwant %s", got, want)
	}
	d.Want("cat /etc/version", s.Slots[s.Booted].Version)
	return s
}

// WantFailure checks what `twinctl status` says failed last.
func (d *Device) WantFailure(version, code, reason string) {
	d.t.Helper()
	if f := d.Status().LastFailure; f == nil || f.Version != version || f.Code != code || !strings.Contains(f.Reason, reason) {
		d.t.Fatalf("last failure:\n got %+v\nwant %s, %s, %q", f, version, code, reason)
	}
}

// addRoom turns the size of some files into the size of an ext4 that holds them.
func addRoom(t T, kib string) string {
	n, err := strconv.Atoi(kib)
	check(t, err)
	return strconv.Itoa(n+n/4+8192) + "K"
}
