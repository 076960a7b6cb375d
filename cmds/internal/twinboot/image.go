package twinboot

import (
	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

const archHelp = "`GOARCH` of the device: amd64, arm64, arm or riscv64"

// bootHelp has the options that say what a boot partition holds.
var bootHelp = help{
	"config":      "twinboot.toml `FILE`, the same as for the initramfs",
	"arch":        archHelp,
	"kernel":      "kernel `FILE`: a bzImage, zImage, Image or Image.gz",
	"initramfs":   "`FILE` made by twinboot initramfs",
	"dtb":         "device tree `FILE` (default: the firmware's)",
	"cmdline":     "`TEXT` to add to the kernel's command line",
	"sector-size": "the medium's logical sector size in `BYTES`: 512 or 4096",
	"board": "`FAMILY` from twinboot boards, or a file in that form " +
		"(default: a board that keeps U-Boot elsewhere)",
	"loader":             "`FILE` of the bootloader, or NAME=FILE; repeatable",
	"boot-file":          "file or folder for the boot partition, as `SRC[:DEST]`; repeatable",
	"efi-stub":           "systemd's EFI stub, a `FILE` like linuxx64.efi.stub (default: this machine's)",
	"secure-boot-cert":   "certificate `FILE` to sign EFI programs with",
	"secure-boot-key":    "its RSA key `FILE`",
	"secure-boot-signer": "`COMMAND` that prints the RSA signature of the SHA-256 digest on its standard input",
	"fit-key":            "RSA key `FILE` that signs a FIT for U-Boot to verify, in place of the kernel's files and the script",
	"fit-signer":         "`COMMAND` that signs that FIT, in the way of --secure-boot-signer",
	"fit-signer-key":     "its public key or certificate `FILE`",
}

func imageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "image --config CONF --arch GOARCH --bundle F.twb --kernel FILE --initramfs FILE " +
			"--slot-size 512M --data-size 256M [--board FAMILY --loader FILE] --out disk.img",
		Short: "Build a flashable disk, with a bundle installed in slot A",
		Args:  cobra.NoArgs,
	}
	flags := addOptions(cmd, option.Set{SectorSize: 512, Counter: "init"}, bootHelp, help{
		"bundle":         "bundle `FILE` for slot A",
		"slot-size":      "largest root image that the device will ever take, like 512M",
		"data-size":      "size of /data, like 256M; in the strux layout without one, of strux-data",
		"erase-size":     `with storage = "ubi", the flash's eraseblock, like 128K`,
		"page-size":      `with storage = "ubi", the flash's page, like 2048, or 1 for NOR`,
		"sub-page-size":  "its sub-page, if U-Boot and Linux both use those",
		"identity":       "`FILE` of age keys, if the bundle is encrypted",
		"layout":         "`LAYOUT`: twinboot or strux (default: the configuration's contract)",
		"counter":        "`PROGRAM` that counts tries in the strux layout: init or u-boot",
		"fit-disk":       "with a signed FIT, U-Boot's `NAME` for this disk (default: \"mmc 0\")",
		"both-slots":     "put the release into slot B too, as a fallback and a base for the first update",
		"factory-bundle": "bundle `FILE` of applications that the device starts with, and that a reset brings back; repeatable",
		"mbr":            "write an MBR in place of the GPT",
		"out":            "`FILE` to write; a map for bmaptool goes beside it",
	})
	cli.Required(cmd, "config", "arch", "bundle", "kernel", "initramfs", "slot-size", "data-size", "out")
	flags.run(withoutArgs(release.Disk))
	return cmd
}

func bootImageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "boot-image --config CONF --arch GOARCH --kernel FILE --initramfs FILE [--board FAMILY] --out boot.img",
		Short: "Build a slot's own boot partition, for a bundle to carry",
		Args:  cobra.NoArgs,
	}
	flags := addOptions(cmd, option.Set{SectorSize: 512}, bootHelp, help{"out": "`FILE` to write"})
	cli.Required(cmd, "config", "arch", "kernel", "initramfs", "out")
	flags.run(withoutArgs(release.BootImage))
	return cmd
}
