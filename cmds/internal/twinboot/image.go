package twinboot

import (
	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/disk"
)

func imageCommand() *cobra.Command {
	var options disk.Options
	var out string
	var warnings cli.Warnings
	cmd := &cobra.Command{
		Use:   "image --config CONF --arch GOARCH --bundle F.twb --kernel FILE --initramfs FILE --slot-size 512M --data-size 256M --out disk.img",
		Short: "Build a flashable disk, with a bundle installed in slot A", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			if err := options.Check(); err != nil {
				return cli.Usagef("%w", err)
			}
			if err := checkOutput(out, options.Config, options.Bundle, options.Kernel, options.Initramfs, options.DeviceTree); err != nil {
				return err
			}
			options.Warn = warnings.Add
			if err := disk.Build(cmd.Context(), out, options); err != nil {
				return err
			}
			return reportOutput(cmd, out, warnings)
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Config, "config", "", "twinboot.toml `FILE`, the same as for the initramfs")
	flags.StringVar(&options.Arch, "arch", "", "`GOARCH` of the device: amd64, arm64, arm or riscv64")
	flags.StringVar(&options.Bundle, "bundle", "", "bundle `FILE` for slot A")
	flags.StringVar(&options.Kernel, "kernel", "", "kernel `FILE`: a bzImage, zImage, Image or Image.gz")
	flags.StringVar(&options.Initramfs, "initramfs", "", "`FILE` made by twinboot initramfs")
	flags.StringVar(&options.DeviceTree, "dtb", "", "device tree `FILE` (default: the firmware's)")
	flags.StringVar(&options.Cmdline, "cmdline", "", "`TEXT` to add to the kernel's command line")
	flags.Var((*cli.Size)(&options.SlotSize), "slot-size", "largest root image that the device will ever take, like 512M")
	flags.Var((*cli.Size)(&options.DataSize), "data-size", "size of /data, like 256M; in the strux layout without one, of strux-data")
	flags.Int64Var(&options.SectorSize, "sector-size", 512, "the medium's logical sector size in `BYTES`: 512 or 4096")
	flags.StringVar(&options.Identity, "identity", "", "`FILE` of age keys, if the bundle is encrypted")
	flags.StringVar(&options.Layout, "layout", "", "`LAYOUT`: twinboot or strux (default: the configuration's contract)")
	flags.StringVar(&options.Counter, "counter", "init", "`PROGRAM` that counts tries in the strux layout: init or u-boot")
	flags.BoolVar(&options.MBR, "mbr", false, "write an MBR in place of the GPT")
	flags.StringVar(&out, "out", "", "`FILE` to write")
	cli.Required(cmd, "config", "arch", "bundle", "kernel", "initramfs", "slot-size", "data-size", "out")
	return cmd
}
