package rig

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// A family is how a board differs that boots from its image alone, with `twinboot image --board`.
type family struct {
	name    string
	drivers []string
	// config and cmdline are what the emulated board needs added.
	config, cmdline string
	// imageFlags returns the vendor's files, and args what QEMU needs in place of a U-Boot.
	imageFlags, args func(d *Device) []string
	// isCard is true if the only disk is an SD card. The releases are then on /data.
	isCard bool
	// startsAfresh is true if each reboot takes a new QEMU.
	startsAfresh bool
	// card, if set, tells QEMU which socket that is in.
	card string
	// isFlash is true if the disk is a chip of NOR. The releases are then on the card.
	isFlash bool
}

// The boards that are more than QEMU's own with a U-Boot in ROM.
var (
	OrangePi = Board{
		Arch: "arm", Flavour: "armmp", debianArch: "armhf", console: "ttyS0", qemu: []string{"qemu-system-arm", "-M", "orangepi-pc", "-m", "1G"},
		family: &family{
			name: "allwinner", cmdline: "maxcpus=1 ", drivers: []string{"sunxi_mmc", "mmc_block"}, isCard: true, startsAfresh: true,
			imageFlags: func(d *Device) []string {
				return []string{
					// Debian has no build for the PC, and the Plus has the same SoC.
					"--loader", filepath.Join(d.Board.Packages(d.t, "u-boot-sunxi"), "usr/lib/u-boot/orangepi_plus/u-boot-sunxi-with-spl.bin"),
					"--dtb", d.Kernel.deviceTree("sun8i-h3-orangepi-pc.dtb"),
				}
			},
			args: func(*Device) []string { return nil },
		},
	}
	SiFive = Board{
		Arch: "riscv64", Flavour: "riscv64", suite: "trixie", debianArch: "riscv64", console: "ttySIF0", qemu: []string{"qemu-system-riscv64", "-M", "sifive_u,msel=11", "-smp", "5", "-m", "8G"},
		family: &family{
			name: "sifive", drivers: []string{"spi_sifive", "mmc_spi", "mmc_block"}, isCard: true, startsAfresh: true,
			imageFlags: func(d *Device) []string {
				return []string{"--loader", d.sifiveLoader("u-boot-spl.bin"), "--loader", d.sifiveLoader("u-boot.itb"), "--dtb", d.Kernel.deviceTree("sifive/hifive-unleashed-a00.dtb")}
			},
			// QEMU has no ROM that reads a card, so it gets the SPL from where the ROM would look.
			args: func(d *Device) []string { return []string{"-bios", d.SavePartition("loader1")} },
		},
	}
	// Aspeed has QEMU load the kernel. It is the one board with NOR flash that a Debian kernel drives.
	Aspeed = aspeed("", family{isCard: true})
	// AspeedFromNOR has a chip of 64 MiB without small sectors, which Linux would take for its eraseblocks. Its own have 256 KiB.
	AspeedFromNOR = aspeed(",spi-model=s25fl512s", family{isFlash: true, cmdline: "media=/dev/mmcblk0 "})
	RISCV64       = Board{
		Arch: "riscv64", Flavour: "riscv64", suite: "trixie", debianArch: "riscv64", console: "ttyS0", qemu: []string{"qemu-system-riscv64", "-M", "virt"},
		firmware: "qemu-riscv64_smode/uboot.elf",
	}
	OVMF       = uefi(AMD64, "ovmf", "OVMF/OVMF_CODE_4M.fd", "OVMF/OVMF_VARS_4M.fd", "-M", "q35")
	SecureOVMF = uefi(AMD64, "ovmf", "OVMF/OVMF_CODE_4M.snakeoil.fd", "OVMF/OVMF_VARS_4M.snakeoil.fd", "-M", "q35,smm=on", "-global", "driver=cfi.pflash01,property=secure,value=on")
	AAVMF      = uefi(ARM64, "qemu-efi-aarch64", "AAVMF/AAVMF_CODE.fd", "AAVMF/AAVMF_VARS.fd")
)

func (k Kernel) deviceTree(name string) string {
	return filepath.Join(filepath.Dir(k.Image), "../usr/lib/linux-image-"+k.Release, name)
}

func (d *Device) sifiveLoader(name string) string {
	return filepath.Join(d.Board.Packages(d.t, "u-boot-sifive"), "usr/lib/u-boot/sifive_unleashed", name)
}

// oneThread is for boards with parked cores. With a thread for each, QEMU 7.2 now and then loses the timer's interrupt for good.
const oneThread = "tcg,thread=single"

func aspeed(options string, f family) Board {
	f.cmdline += "maxcpus=1 vmalloc=700M "
	f.drivers, f.card, f.startsAfresh = []string{"sdhci_of_aspeed", "mmc_block"}, "index=2,", true
	f.imageFlags = func(*Device) []string { return nil }
	f.args = func(d *Device) []string {
		return []string{"-kernel", d.Kernel.Image, "-dtb", d.Kernel.deviceTree("aspeed-ast2600-evb.dtb"), "-initrd", "initramfs", "-append", d.cmdline()}
	}
	machine := []string{"qemu-system-arm", "-M", "ast2600-evb" + options, "-m", "1G", "-accel", oneThread}
	return Board{Arch: "arm", Flavour: "armmp", debianArch: "armhf", console: "ttyS4", qemu: machine, family: &f}
}

// uefi boots with fresh variables each time, since twinboot must need none.
func uefi(b Board, firmware, code, variables string, machine ...string) Board {
	b.family = &family{
		name: "uefi", drivers: []string{"virtio_pci", "virtio_blk"},
		imageFlags: func(d *Device) []string {
			stubs, _ := filepath.Glob(d.Board.From(d.LoaderSuite).Packages(d.t, "systemd-boot-efi") + "/usr/lib/systemd/boot/efi/linux[xa][6a]*.efi.stub")
			flags := []string{"--efi-stub", stubs[0]}
			if !strings.Contains(code, "snakeoil") {
				return flags
			}
			// The firmware trusts this test key, whose password Debian publishes.
			key := filepath.Join(AMD64.Packages(d.t, firmware), "usr/share/ovmf/PkKek-1-snakeoil")
			Host(d.t, "openssl", "pkey", "-in", key+".key", "-passin", "pass:snakeoil", "-out", d.Path("secure-boot.key"))
			return append(flags, "--secure-boot-cert", key+".pem", "--secure-boot-key", "secure-boot.key")
		},
		args: func(d *Device) []string {
			dir := filepath.Join(AMD64.Packages(d.t, firmware), "usr/share")
			return append([]string{
				"-drive", "if=pflash,format=raw,readonly=on,file=" + filepath.Join(dir, code), "-drive", "if=pflash,format=raw,snapshot=on,file=" + filepath.Join(dir, variables),
			}, machine...)
		},
	}
	return b
}

// bootFlags are those that `twinboot image` and `twinboot boot-image` share.
func (d *Device) bootFlags(kernel Kernel, initramfs string) []string {
	flags := []string{"--config", "twinboot.toml", "--arch", d.Board.Arch, "--kernel", kernel.Image, "--initramfs", initramfs, "--cmdline", d.cmdline()}
	if f := d.Board.family; f != nil {
		flags = append(append(flags, "--board", f.name), f.imageFlags(d)...)
	}
	return flags
}

func (b Board) driverFlags() (flags []string) {
	drivers := []string{"virtio_pci", "virtio_blk"}
	if b.family != nil {
		drivers = b.family.drivers
	}
	for _, name := range drivers {
		flags = append(flags, "--module", name)
	}
	return flags
}

func (b Board) isCard() bool { return b.family != nil && b.family.isCard }

func (b Board) isFlash() bool { return b.family != nil && b.family.isFlash }

// cardSize is one that QEMU takes for a card.
const cardSize = 512 << 20

// flashCard adds the releases to /data, and makes the disk as large as a card.
func (d *Device) flashCard() {
	if info, err := os.Stat(d.Path("disk.img")); err != nil || info.Size() == cardSize {
		return
	}
	var requests string
	check(d.t, fs.WalkDir(os.DirFS(d.Dir), "media", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			requests += "mkdir /" + name + "\n"
		} else if name != "media/1.0.twb" {
			requests += "cd /" + filepath.Dir(name) + "\nwrite " + name + " " + filepath.Base(name) + "\n"
		}
		return err
	}))
	writeFile(d.t, d.Path("requests"), []byte(requests), 0o644)
	data := d.SavePartition("twinboot-data")
	hostIn(d.t, d.Dir, "debugfs", "-w", "-f", "requests", data)
	d.Overwrite("twinboot-data", 0, readFile(d.t, data))
	check(d.t, os.Truncate(d.Path("disk.img"), cardSize))
}
