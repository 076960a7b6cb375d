package vm

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/build/qemu"
	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// A shop has a project's installer, and machines to run it on.
type shop struct {
	project
	firmware []string
}

func newPCShop(t *testing.T, isSecure bool, build string) shop {
	t.Parallel()
	stub, dir := rig.AMD64.Packages(t, "systemd-boot-efi")+"/usr/lib/systemd/boot/efi/linuxx64.efi.stub", rig.AMD64.Packages(t, "ovmf")+"/usr/share/"
	build += fmt.Sprintf("board = \"uefi\"\nefi_stub = %q\ninstaller = true\n", stub)
	variant, machine := "", []string{"-M", "q35"}
	if isSecure {
		build += fmt.Sprintf("secure_boot_cert = %q\nsecure_boot_key = \"db.key\"\n", dir+"ovmf/PkKek-1-snakeoil.pem")
		variant, machine = ".snakeoil", []string{"-M", "q35,smm=on", "-global", "driver=cfi.pflash01,property=secure,value=on"}
	}
	p := newProject(t, rig.AMD64, "verity = true\n"+quickGate, build)
	rig.Host(t, "openssl", "pkey", "-in", dir+"ovmf/PkKek-1-snakeoil.key", "-passin", "pass:snakeoil", "-out", p.Path("db.key"))
	p.build("1.0", rig.Put("/large", string(testkit.Random(1, 24<<20))))
	return shop{p, append([]string{
		"qemu-system-x86_64", "-smp", qemu.SpareSocket, "-drive", "if=pflash,format=raw,readonly=on,file=" + dir + "OVMF/OVMF_CODE_4M" + variant + ".fd",
		"-drive", "if=pflash,format=raw,snapshot=on,file=" + dir + "OVMF/OVMF_VARS_4M" + variant + ".fd", "-vga", "none",
	}, machine...)}
}

const installerISO = "-drive if=none,id=own,format=raw,readonly=on,file=out/1.0.installer.iso "

// The ways in which a medium or a disk is attached.
const (
	asStick = installerISO + "-device qemu-xhci -device usb-storage,drive=own,bootindex=0"
	asCD    = installerISO + "-device ide-cd,drive=own,bus=ide.2,bootindex=0"
)

// disk makes a blank one, unless it exists.
func (s shop) disk(name, device string) string {
	rig.Host(s.t, "truncate", "-s", "512M", s.Path(name))
	return fmt.Sprintf("-drive if=none,id=%s,format=raw,cache=unsafe,file=%[1]s -device %s,drive=%[1]s", name, device)
}

func (s shop) switchOn(hardware ...string) {
	s.PowerOff()
	args := slices.Concat(s.firmware, strings.Fields("-m 768 -nic none -display none -serial stdio "+strings.Join(hardware, " ")))
	s.Start(exec.Command(args[0], args[1:]...))
}

func (s shop) wantInstalled(disk string) {
	s.t.Helper()
	s.Expect("installer: DONE: version 1.0 is on")
	s.Expect("Power down")
	s.switchOn(disk)
	s.Ready()
	s.Run("twinctl status | grep -q 'slot A: *good *1.0' && twinctl doctor --verify | grep -q 'every byte is as installed'")
	s.Run("[ $(df -m /data | awk 'END {print $2}') -gt 100 ]")
}

func (s shop) checksum(names ...string) (sums string) {
	for _, name := range names {
		sums += rig.Host(s.t, "cksum", s.Path(name))
	}
	return sums
}

func TestInstallerBootsFromAStickAndCanBeRunAgain(t *testing.T) {
	runsIn(t, tierLong)
	s := newPCShop(t, false, "")
	nvme := s.disk("nvme.img", "nvme,serial=1")
	for _, moment := range []string{"writing: [3-6]0%", "verifying: [3-6]0%"} {
		s.switchOn(asStick, nvme)
		s.Expect("installing to nvme0n1: .*blank")
		s.Expect(moment)
	}
	s.switchOn(asStick, nvme)
	s.wantInstalled(nvme)
	s.Shutdown()

	// A stick that is left in neither installs again, nor goes on to the next disk.
	spare := s.disk("spare.img", "virtio-blk-pci")
	before := s.checksum("nvme.img", "spare.img")
	s.switchOn(asStick, nvme, spare)
	s.Expect("nothing is written, since nvme0n1 has twinboot already")
	if s.PowerOff(); s.checksum("nvme.img", "spare.img") != before {
		t.Error("a disk was written")
	}
}

func TestInstallerBootsFromACDWithSecureBoot(t *testing.T) {
	runsIn(t, tierLong)
	s := newPCShop(t, true, "")
	sata := s.disk("sata.img", "ide-hd,bus=ide.0")
	s.switchOn(asCD, sata)
	s.wantInstalled(sata)
	s.Run("dmesg | grep -q 'Secure boot enabled'")

	// The firmware verifies the initramfs, and that the disk.
	iso := testkit.ReadFile(t, s.Path("out/1.0.installer.iso"))
	iso[bytes.Index(iso, testkit.Random(1, 24<<20)[5<<20+100:][:64])] ^= 1
	testkit.WriteFile(t, s.Path("out/1.0.installer.iso"), iso)
	blank := s.disk("blank.img", "virtio-blk-pci")
	before := s.checksum("blank.img")
	s.switchOn(asStick, blank)
	s.Expect("installer: FAILED: .*damaged")
	if s.PowerOff(); s.checksum("blank.img") != before {
		t.Error("a damaged installer has written")
	}
}

func TestInstallerLeavesDisksInUseAndChoicesToAPerson(t *testing.T) {
	runsIn(t, tierLong)
	s := newPCShop(t, false, "")
	var disks []string
	names := []string{"parts.img", "whole.img", "first.img", "second.img"}
	for _, name := range names {
		disks = append(disks, s.disk(name, "virtio-blk-pci"))
	}
	rig.Host(t, "sgdisk", "-n", "1", s.Path("parts.img"))
	rig.Host(t, "mke2fs", "-q", "-t", "ext4", s.Path("whole.img"))
	before, others := s.checksum(names...), s.checksum(names[1:]...)
	s.switchOn(asStick, disks[0], disks[1])
	s.Expect("nothing is written, since there is no blank internal disk")
	s.switchOn(append(disks, asStick)...)
	s.Expect("nothing is written, since several disks would do")
	s.Expect("type erase and its name")
	s.Send("vda")
	s.Expect("type erase and its name")
	if s.checksum(names...) != before {
		t.Fatal("a disk was written")
	}
	s.Send("erase vda")
	s.wantInstalled(disks[0])
	if s.checksum(names[1:]...) != others {
		t.Error("another disk was written")
	}
}

func TestInstallerCardWritesTheDiskThatTheProjectNames(t *testing.T) {
	runsIn(t, tierCI)
	t.Parallel()
	p := newProject(t, rig.ARM64, quickGate, "installer = true\ninstaller_disk = \"0000:00:12.0\"\ninstaller_erases = true\n")
	p.build("1.0")
	s := shop{p, []string{"qemu-system-aarch64", "-M", "virt", "-cpu", "cortex-a53", "-bios", p.Firmware()}}
	other, named := s.disk("other.img", "virtio-blk-pci,addr=0x11"), s.disk("named.img", "virtio-blk-pci,addr=0x12")
	rig.Host(t, "sgdisk", "-n", "1", s.Path("named.img"))
	before := s.checksum("other.img")
	testkit.Check(t, os.Rename(s.Path("out/1.0.installer.img"), s.Path("card.img")))
	s.switchOn(s.disk("card.img", "virtio-blk-pci,addr=0x10"), other, named)
	s.wantInstalled(named)
	if s.checksum("other.img") != before {
		t.Error("the other disk was written")
	}
}
