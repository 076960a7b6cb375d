package vm

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/state/loader"
	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func TestUEFIOnARM64(t *testing.T) {
	runsIn(t, tierLong)
	updateAndRollBack(throughUBoot(t, rig.AAVMF, rig.Setup{Config: "tries = 1\n"}))
}

func TestUEFIWithANewerStub(t *testing.T) {
	runsIn(t, tierLong)
	d := throughUBoot(t, rig.OVMF, rig.Setup{LoaderSuite: "trixie"})
	d.Boot()
	d.WantStatus("booted=A A=good:1.0 B=empty:")
}

// Debian 13's stub promises to run no memory that is data, and Debian 11's kernel does not.
func TestUEFIWithANewerStubPromisesNoMoreThanItsKernel(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	for suite, want := range map[string]bool{"bullseye": false, "bookworm": true} {
		setup := hurried(rig.Setup{LoaderSuite: "trixie"})
		setup.Suite = suite
		d := rig.NewDevice(t, rig.OVMF, setup)
		rig.Host(t, "mcopy", "-i", d.SavePartition("twinboot-boot"), "::EFI/BOOT/BOOTX64.EFI", d.Path("image.efi"))
		for _, program := range []string{d.Kernel.Image, d.Path("image.efi")} {
			if headers := rig.Host(t, "objdump", "-p", program); strings.Contains(headers, "NX_COMPAT") != want {
				t.Errorf("NX_COMPAT in %s: want %v", program, want)
			}
		}
		if section := rig.Host(t, "objdump", "-h", "-j", ".linux", d.Path("image.efi")); !strings.Contains(section, "CODE") {
			t.Errorf("the kernel is not marked as code:\n%s", section)
		}
		if !want {
			d.Boot()
			d.WantStatus("booted=A A=good:1.0 B=empty:")
		}
	}
}

func wantSigned(t *testing.T, d *rig.Device, partition, file string) {
	rig.Host(t, "mcopy", "-o", "-i", d.SavePartition(partition), "::"+file, d.Path("signed.efi"))
	rig.Host(t, "sbverify", "--cert", filepath.Join(rig.AMD64.Packages(t, "ovmf"), "usr/share/ovmf/PkKek-1-snakeoil.pem"), d.Path("signed.efi"))
}

func TestUEFIImageSignedByACommand(t *testing.T) {
	runsIn(t, tierDefault)
	d := throughUBoot(t, rig.AAVMF, rig.Setup{})
	rig.Host(t, "openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test", "-keyout", d.Path("db.key"), "-out", d.Path("db.crt"))
	d.ImageFlags = []string{"--secure-boot-cert", "db.crt", "--secure-boot-signer", "openssl pkeyutl -sign -inkey db.key -pkeyopt digest:sha256"}
	d.BuildDisk()
	rig.Host(t, "mcopy", "-i", d.SavePartition("twinboot-boot"), "::EFI/BOOT/BOOTAA64.EFI", d.Path("signed.efi"))
	rig.Host(t, "sbverify", "--cert", d.Path("db.crt"), d.Path("signed.efi"))
}

func TestUEFISecureBootAndVerityLeaveNoGap(t *testing.T) {
	runsIn(t, tierCI)
	d := throughUBoot(t, rig.SecureOVMF, rig.Setup{Config: "tries = 1\nverity = true\n"})
	wantSigned(t, d, "twinboot-boot", "EFI/BOOT/BOOTX64.EFI")
	updateAndRollBack(d)
	d.Run("dmesg | grep -q 'Secure boot enabled'")

	d.Release("1.3")
	d.PowerOff()
	d.Offline("install", "media/1.3.twb")
	d.Corrupt("twinboot-a", "BusyBox v")
	d.Boot()
	d.WantFailure("1.3", "verity", "")
	d.WantStatus("booted=B A=bad:1.3 B=good:1.1")

	// That text is in the initramfs's configuration.
	d.PowerOff()
	d.Corrupt("twinboot-boot", "verity = true")
	d.PowerOn()
	d.Expect("failed to load .*Access Denied")
	d.Expect("No bootable option|UEFI Interactive Shell|failed to load .*Shell")
	if strings.Contains(d.Console(), "twinboot:") {
		t.Error("init has run")
	}
}

const throughGRUB = "tries = 1\nkernel = \"loader\"\nloader = \"grub\"\n"

func TestUEFISlotKernelThroughGRUB(t *testing.T) {
	runsIn(t, tierCI)
	grub := filepath.Join(rig.AMD64.Packages(t, "grub-efi-amd64-bin"), "usr/lib/grub/x86_64-efi/monolithic/grubx64.efi")
	d := throughUBoot(t, rig.OVMF, rig.Setup{Config: throughGRUB, Factory: []rig.Tweak{rig.WithKernel("amd64")}, ImageFlags: []string{"--loader", grub}})
	standsFor(t, d, "loader=grub")
	other := d.Board.From(d.Suite).Kernel(t, d.Board.OtherFlavour)
	d.Release("1.1", rig.WithKernel(d.Board.OtherFlavour), rig.As("folder"))
	d.Release("1.2", rig.Put("/boot/twinboot/kernel", string(testkit.Random(1, 1<<20))), rig.Copy("/boot/twinboot/initramfs", d.Path("initramfs")))
	installAndPowerOn(d, "1.1")
	d.Ready()
	d.Want("twinctl mark-good >/dev/null; "+whoseKernel, other.Release+"\ntwinboot.entered=B")
	installAndPowerOn(d, "1.2")
	d.Ready()
	d.WantStatus("booted=B A=bad:1.2 B=good:1.1")
	d.Want(whoseKernel, other.Release+"\ntwinboot.loaded=B")

	// A GRUB that cannot clear the mark does not follow it.
	d.PowerOff()
	rig.Host(t, "mcopy", "-o", "-i", fmt.Sprint(d.Path("disk.img"), "@@", d.Locate("1").Start), testkit.WriteFile(t, d.Path("mark"), loader.GRUBBlock("A")), "::EFI/twinboot/once.env")
	d.ReadOnly = true
	d.Boot()
	d.Want(whoseKernel, other.Release+"\ntwinboot.loaded=B")
}

// The module bli tells Linux of GRUB's own partition. Debian 13's GRUB also has no cmdpath.
func TestUEFIBootPartitionsThroughGRUBWithBLI(t *testing.T) {
	runsIn(t, tierCI)
	modules := filepath.Join(rig.AMD64.From("trixie").Packages(t, "grub-efi-amd64-bin"), "usr/lib/grub/x86_64-efi")
	build := func(builtIn string) string {
		grub := filepath.Join(t.TempDir(), "grubx64.efi")
		rig.Host(t, "grub-mkstandalone", "--modules="+builtIn, "-d", modules, "-O", "x86_64-efi", "-o", grub,
			"--locales=", "--fonts=", "--install-modules=normal bli", "boot/grub/grub.cfg=../../packaging/grub/grub.cfg")
		return grub
	}
	const needed = "normal part_gpt fat chain boot loadenv regexp test reboot"
	withBLI := build(needed + " bli")
	d := throughUBoot(t, rig.OVMF, rig.Setup{
		Config: throughGRUB + bootPair, LoaderSuite: "trixie", Factory: []rig.Tweak{rig.WithBootPartition("amd64")},
		ImageFlags: []string{"--loader", withBLI},
	})
	d.Release("1.1", rig.WithBootPartition("amd64"))
	installAndPowerOn(d, "1.1")
	d.Ready()
	d.WantStatus("booted=B A=good:1.0 B=pending:1.1 tries=0")
	d.Run("twinctl mark-good")
	d.Reboot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")

	// With an older stub, the module may only lie unused in GRUB's memory disk.
	older := filepath.Join(rig.AMD64.Packages(t, "systemd-boot-efi"), "usr/lib/systemd/boot/efi/linuxx64.efi.stub")
	for grub, isRefused := range map[string]bool{withBLI: true, build(needed): false} {
		image := exec.Command(rig.Bin("twinboot"), "image", "--config", "twinboot.toml", "--arch", "amd64", "--board", "uefi",
			"--efi-stub", older, "--loader", grub, "--kernel", d.Kernel.Image, "--initramfs", "initramfs",
			"--bundle", "media/1.0.twb", "--slot-size", "96M", "--data-size", "32M", "--out", "older.img")
		image.Dir = d.Dir
		out, err := image.CombinedOutput()
		if (err != nil) != isRefused || strings.Contains(string(out), "build GRUB without bli") != isRefused {
			t.Errorf("want a refusal: %v; got %v\n%s", isRefused, err, out)
		}
	}
}

func TestUEFIThroughGRUBOfDebian13(t *testing.T) {
	runsIn(t, tierLong, onEachKernel)
	grub := filepath.Join(rig.AMD64.From("trixie").Packages(t, "grub-efi-amd64-unsigned"), "usr/lib/grub/x86_64-efi/monolithic/grubx64.efi")
	d := throughUBoot(t, rig.OVMF, rig.Setup{Config: throughGRUB, Factory: []rig.Tweak{rig.WithKernel("amd64")}, ImageFlags: []string{"--loader", grub}})
	d.Release("1.1", rig.WithKernel("amd64"))
	installAndPowerOn(d, "1.1")
	d.Ready()
	d.Want("twinctl mark-good >/dev/null; "+whoseKernel, d.Kernel.Release+"\ntwinboot.entered=B")

	// The build picks a compression that GRUB reads.
	d.BundleFlags = append(d.BundleFlags, "--config", "twinboot.toml")
	d.Release("1.2", rig.WithKernel("amd64"), rig.As("made-squashfs"))
	installAndPowerOn(d, "1.2")
	d.Ready()
	d.Want("twinctl mark-good >/dev/null; "+whoseKernel, d.Kernel.Release+"\ntwinboot.entered=A")

	// A bundle may have been made without the configuration, so the disk's build checks too.
	d.PowerOff()
	d.BundleFlags = append(d.BundleFlags, "--filesystem", "squashfs-zstd")
	d.Release("1.0", rig.WithKernel("amd64"), rig.As("folder"))
	if said := d.BuildDisk(); !strings.Contains(said, "few builds of grub read squashfs with zstd") {
		t.Errorf("no warning of zstd:\n%s", said)
	}
}

func TestUEFISecureBootWithABootPartitionForEachSlot(t *testing.T) {
	runsIn(t, tierCI)
	// This GRUB can start nothing but what the firmware has verified. docs/boards.md has the same command.
	grub := filepath.Join(t.TempDir(), "grubx64.efi")
	rig.Host(t, "grub-mkstandalone", "-d", filepath.Join(rig.AMD64.Packages(t, "grub-efi-amd64-bin"), "usr/lib/grub/x86_64-efi"),
		"-O", "x86_64-efi", "-o", grub, "--disable-shim-lock", "--locales=", "--fonts=", "--install-modules=normal",
		"--modules=normal part_gpt fat chain boot loadenv regexp test reboot tpm", "boot/grub/grub.cfg=../../packaging/grub/grub.cfg")
	d := throughUBoot(t, rig.SecureOVMF, rig.Setup{
		Config: throughGRUB + "verity = true\n" + bootPair, Factory: []rig.Tweak{rig.WithBootPartition("amd64")}, ImageFlags: []string{"--loader", grub},
	})
	wantSigned(t, d, "twinboot-boot", "EFI/BOOT/BOOTX64.EFI")
	updateBootPartition(t, d)

	d.Release("1.3", rig.WithBootPartition(d.Board.Flavour))
	d.PowerOff()
	d.Offline("install", "media/1.3.twb")
	d.Corrupt("boot-a", "verity = true")
	d.Boot()
	d.WantStatus("booted=B A=bad:1.3 B=good:1.1")
}
