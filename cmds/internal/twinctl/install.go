package twinctl

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/text"
	"github.com/twinboot/twinboot/update"
)

func installCommand() *cobra.Command {
	var options update.InstallOptions
	var bundleHash string
	var reboot bool
	cmd := &cobra.Command{
		Use: "install FILE | -", Short: "Write a bundle to the other slot, and boot it next, on trial", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			if cmd.Flag("bundle-hash").Changed {
				options.BundleHash = new(verity.Hash)
				if err := options.BundleHash.UnmarshalText([]byte(strings.TrimSpace(bundleHash))); err != nil {
					return cli.Usagef("--bundle-hash: %w: get it with `twinboot hash`", err)
				}
			}
			return withDevice(cmd, readWrite, func(device *update.Device) error {
				if err := install(cmd, device, args[0], options); err != nil || !reboot {
					return err
				}
				return device.Reboot()
			})
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&bundleHash, "bundle-hash", "", "accept only the bundle with this `HASH`")
	flags.BoolVar(&options.AllowDowngrade, "allow-downgrade", false, "accept a version that is not newer than the booted one")
	flags.BoolVar(&options.Force, "force", false, "accept an image that failed before")
	flags.BoolVar(&reboot, "reboot", false, "reboot into the new slot")
	return cmd
}

func install(cmd *cobra.Command, device *update.Device, name string, options update.InstallOptions) error {
	if name == "-" && terminalWidth(cmd.InOrStdin()) > 0 {
		return cli.Usagef("standard input is a terminal: pipe a bundle in, or name its file")
	}
	source, release, err := cli.OpenInput(cmd, name)
	if err != nil {
		return err
	}
	defer release()
	meter := newMeter(cmd.OutOrStdout())
	options.Progress = meter.show
	result, err := device.Install(cmd.Context(), source, options)
	meter.clear()
	if err != nil {
		if name != "-" {
			err = fmt.Errorf("%s: %w", name, err)
		}
		return err
	}
	cli.Say(cmd, "installed %s in slot %s: wrote %s", result.Version, result.Slot, text.Size(result.Written))
	cli.Say(cmd, "it boots next, with %d tries to be confirmed by `twinctl mark-good`", result.Tries)
	return nil
}
