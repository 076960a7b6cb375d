package vm

import (
	"bytes"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

const withBootSlots = "tries = 1\nverity = true\nkernel = \"loader\"\nslots.boot = {a = \"boot-a\", b = \"boot-b\", size = \"64M\", bootable = true}\n"

// newVerified makes a device whose U-Boot has twinboot's nodes in its control tree, which QEMU supplies.
func newVerified(t *testing.T, board rig.Board, loaderSuite, settings string) *rig.Device {
	t.Parallel()
	d := rig.NewBlank(t, board, hurried(rig.Setup{Config: settings, LoaderSuite: loaderSuite}))
	for _, name := range []string{"fit.key", "other.key"} {
		rig.Host(t, "openssl", "genrsa", "-out", d.Path(name), "2048")
	}
	// Linux tells by the model which tree it has been given.
	testkit.WriteFile(t, d.Path("board.dtb"), bytes.ReplaceAll(d.DeviceTree(), []byte("dummy-virt"), []byte("signed-dtb")))
	d.BuildInitramfs(d.Kernel, "initramfs", "--module", "virtio_pci", "--module", "virtio_blk")
	if settings == withBootSlots {
		d.Release("1.0", signedKernel(board.Flavour, "fit.key"))
	} else {
		d.Release("1.0")
	}
	d.ImageFlags = []string{"--dtb", "board.dtb", "--fit-key", "fit.key", "--fit-disk", "virtio 0"}
	d.BuildDisk()
	source := rig.Host(t, "dtc", "-q", "-I", "dtb", d.Path("qemu.dtb")) + string(testkit.ReadFile(t, d.Path("disk.img.u-boot.dtsi")))
	rig.Host(t, "dtc", "-q", "-o", d.Path("control.dtb"), testkit.WriteFile(t, d.Path("control.dts"), source))
	d.QEMU = []string{"-dtb", "control.dtb"}
	return d
}

func signedKernel(flavour, key string) rig.Tweak {
	return rig.WithBootPartition(flavour, "--dtb", "board.dtb", "--fit-key", key)
}

func onEachUBoot(t *testing.T, run func(t *testing.T, loaderSuite, banner string)) {
	t.Parallel()
	for loaderSuite, version := range map[string]string{"bookworm": "2023.01", "trixie": "2025.01"} {
		t.Run(version, func(t *testing.T) { run(t, loaderSuite, "U-Boot "+version) })
	}
}

func TestSignedFITUpdatesItsKernelAndRollsBack(t *testing.T) {
	runsIn(t, tierLong)
	onEachUBoot(t, func(t *testing.T, loaderSuite, banner string) {
		d := newVerified(t, rig.ARM64, loaderSuite, withBootSlots)
		other := d.Board.From(d.Suite).Kernel(t, d.Board.OtherFlavour)
		d.Release("1.1", signedKernel(d.Board.OtherFlavour, "fit.key"))
		d.Release("1.2", signedKernel(d.Board.Flavour, "fit.key"), rig.CrashingInit)
		d.Release("1.3", signedKernel(d.Board.Flavour, "other.key"))
		d.PowerOn()
		d.Expect(banner)
		d.Expect("sha256,rsa2048:twinboot\\+ OK")
		d.Ready()
		d.Run("grep -q signed-dtb /proc/device-tree/compatible")
		d.Update("1.1")
		d.Want(whoseKernel, other.Release+"\ntwinboot.entered=B")
		for _, broken := range [][2]string{{"1.2", "init is crashing"}, {"1.3", "Failed to verify required signature"}} {
			d.Install(broken[0])
			d.Send("reboot")
			d.Expect(broken[1])
			d.Ready()
			d.WantStatus("booted=B A=bad:" + broken[0] + " B=good:1.1")
			d.Want(whoseKernel, other.Release+"\ntwinboot.loaded=B")
		}
	})
}

func TestSignedFITLeavesNoGap(t *testing.T) {
	runsIn(t, tierLong)
	onEachUBoot(t, func(t *testing.T, loaderSuite, _ string) {
		d := newVerified(t, rig.ARM64, loaderSuite, "verity = true\n")
		d.Boot()
		d.WantStatus("booted=A A=good:1.0 B=empty:")
		d.PowerOff()
		rig.Host(t, "cp", "--sparse=always", d.Path("disk.img"), d.Path("whole.img"))
		replaceFIT := func(file string) {
			partition := d.SavePartition("twinboot-boot")
			rig.Host(t, "mcopy", "-o", "-i", partition, d.Path(file), "::kernel.itb")
			d.Overwrite("twinboot-boot", 0, testkit.ReadFile(t, partition))
		}
		wrapKernel := func(flags ...string) {
			rig.Host(t, "mkimage", append(flags, "-A", "arm64", "-T", "kernel", "-C", "none", "-a", "0x50000000", "-d", d.Kernel.Image, d.Path("forged"))...)
			replaceFIT("forged")
		}
		for _, attack := range []struct {
			change  func()
			refusal string
		}{
			{func() { d.Corrupt("twinboot-boot", "Linux version") }, "Bad hash value for 'hash-1' hash node in 'kernel'"},
			{func() { d.Corrupt("twinboot-boot", "verity = true") }, "Bad hash value for 'hash-1' hash node in 'ramdisk'"},
			{func() { d.Corrupt("twinboot-boot", "signed-dtb") }, "Bad hash value for 'hash-1' hash node in 'fdt'"},
			{func() { d.Corrupt("twinboot-boot", "kernel_noload") }, "Failed to verify required signature"},
			{func() { d.ImageFlags[3] = "other.key"; d.BuildDisk() }, "Failed to verify required signature"},
			{func() { wrapKernel("-f", "auto") }, "Failed to verify required signature"},
			{func() { wrapKernel() }, "bytes read"},
			{func() { d.Corrupt("twinboot-a", "BusyBox v") }, "twinboot: cannot boot"},
		} {
			rig.Host(t, "cp", "--sparse=always", d.Path("whole.img"), d.Path("disk.img"))
			attack.change()
			d.PowerOn()
			d.Expect(attack.refusal)
			forbidden := "twinboot: booting"
			if !strings.HasPrefix(attack.refusal, "twinboot") {
				d.Expect("resetting")
				forbidden = "Starting kernel"
			}
			if d.PowerOff(); strings.Contains(d.Console(), forbidden) {
				t.Fatalf("%q in spite of %q", forbidden, attack.refusal)
			}
		}
	})
}

func TestSignedFITOnOtherArchitectures(t *testing.T) {
	runsIn(t, tierLong)
	onEachUBoot(t, func(t *testing.T, loaderSuite, _ string) {
		for _, board := range []rig.Board{rig.ARM, rig.RISCV64} {
			t.Run(board.Arch, func(t *testing.T) {
				d := newVerified(t, board, loaderSuite, "verity = true\n")
				d.PowerOn()
				// Debian's build for RISC-V boots a FIT, but has no code to verify one.
				if board.Arch == "arm" {
					d.Expect("sha256,rsa2048:twinboot\\+ OK")
				}
				d.Ready()
				d.WantStatus("booted=A A=good:1.0 B=empty:")
			})
		}
	})
}
