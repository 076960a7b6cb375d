package rig

import (
	"cmp"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// No emulator runs a Raspberry Pi's firmware. These boards have a model in its place, written from
// the documentation of autoboot.txt and config.txt, which reads the card with mtools and hands QEMU what the firmware would load.
var (
	// PiWithTryboot has QEMU's own hardware.
	PiWithTryboot = Board{
		Arch: "arm64", Flavour: "arm64", OtherFlavour: "cloud-arm64", debianArch: "arm64", console: "ttyAMA0", qemu: ARM64.qemu,
		family: &family{name: "raspberrypi", drivers: []string{"virtio_pci", "virtio_blk"}, startsAfresh: true, imageFlags: piFiles, args: runTryboot},
	}
	// Pi3 has QEMU's Raspberry Pi 3, and Debian's U-Boot for that.
	Pi3 = Board{
		Arch: "arm64", Flavour: "arm64", debianArch: "arm64", console: "ttyS1",
		qemu: []string{"qemu-system-aarch64", "-M", "raspi3b", "-m", "1G", "-serial", "null", "-accel", oneThread},
		family: &family{
			name: "raspberrypi", drivers: []string{"bcm2835", "bcm2835_wdt", "mmc_block"}, isCard: true, startsAfresh: true,
			// QEMU resets the board as soon as its watchdog is armed.
			config: "watchdog = \"\"\n", cmdline: "maxcpus=1 ",
			imageFlags: func(d *Device) []string {
				return append(piFiles(d), "--loader", filepath.Join(d.Board.Packages(d.t, "u-boot-rpi"), "usr/lib/u-boot/rpi_3/u-boot.bin"))
			},
			args: func(d *Device) []string {
				return []string{"-kernel", d.takeFromCard("1", d.piSettings("1", "config.txt", false)["kernel"]), "-dtb", d.takeFromCard("1", piTree)}
			},
		},
	}
)

const piTree = "bcm2837-rpi-3-b.dtb"

func piFiles(d *Device) []string {
	for _, name := range []string{"start.elf", "fixup.dat"} {
		writeFile(d.t, d.Path("firmware/"+name), []byte("a stand-in"), 0o644)
	}
	writeFile(d.t, d.Path("firmware/config.txt"), []byte("[pi4]\narm_boost=1"), 0o644)
	return []string{"--boot-file", "firmware", "--boot-file", d.Kernel.deviceTree("broadcom/" + piTree)}
}

func (d *Device) readFromCard(partition, name string) []byte {
	content, _ := exec.Command("mtype", "-i", fmt.Sprint(d.Path("disk.img"), "@@", d.Locate(partition).Start), "::"+name).Output()
	return content
}

func (d *Device) takeFromCard(partition, name string) string {
	writeFile(d.t, d.Path("loaded/"+name), d.readFromCard(partition, name), 0o644)
	return "loaded/" + name
}

// piSettings reads a file of settings, whose sections are filters.
func (d *Device) piSettings(partition, name string, tryboot bool) map[string]string {
	settings, applies := map[string]string{}, true
	for line := range strings.Lines(string(d.readFromCard(partition, name))) {
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "[") {
			applies = line == "[all]" || line == "[tryboot]" && tryboot
		} else if i := strings.IndexAny(line, "= "); i > 0 && applies {
			settings[line[:i]] = line[i+1:]
		}
	}
	return settings
}

func runTryboot(d *Device) []string {
	// The flag holds for one start only.
	tryboot := !d.IgnoresTryboot && strings.Contains(d.lastRun, "Restarting system with command '0 tryboot'")
	auto, file, flag := d.piSettings("1", "autoboot.txt", tryboot), "config.txt", "0"
	if tryboot {
		flag = "1"
		if auto["tryboot_a_b"] != "1" {
			file = "tryboot.txt"
		}
	}
	partition := cmp.Or(auto["boot_partition"], "1")
	settings := d.piSettings(partition, file, tryboot)
	initramfs, follows := strings.CutSuffix(settings["initramfs"], " followkernel")
	if len(d.readFromCard(partition, "start.elf")) == 0 || !follows || settings["arm_64bit"] != "1" {
		d.t.Fatalf("the firmware cannot boot partition %s, whose %s says %v", partition, file, settings)
	}
	hostIn(d.t, d.Dir, d.Board.qemu[0], append(d.Board.qemu[1:], "-M", "dumpdtb=qemu.dtb", "-m", "512", "-nic", "none", "-display", "none")...)
	for name, value := range map[string]string{"partition": partition, "tryboot": flag} {
		hostIn(d.t, d.Dir, "fdtput", "-p", "-t", "u", "qemu.dtb", "/chosen/bootloader", name, value)
	}
	return []string{
		"-kernel", d.takeFromCard(partition, settings["kernel"]), "-initrd", d.takeFromCard(partition, initramfs), "-dtb", "qemu.dtb",
		"-append", strings.TrimSpace(string(d.readFromCard(partition, "cmdline.txt"))),
	}
}
