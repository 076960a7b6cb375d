package twinctl

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/envpart"
	"github.com/twinboot/twinboot/update"
)

func installCommand() *cobra.Command {
	var options update.InstallOptions
	var bundleHash string
	var reboot, takeOver bool
	settings := config.Default().HTTP
	cmd := &cobra.Command{
		Use: "install FILE | URL | -", Short: "Write a bundle to the other slot, and boot it next, on trial", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			if err := settings.Check(); err != nil {
				return cli.Usagef("%w", err)
			}
			if cmd.Flag("bundle-hash").Changed {
				options.BundleHash = new(verity.Hash)
				if err := options.BundleHash.UnmarshalText([]byte(strings.TrimSpace(bundleHash))); err != nil {
					return cli.Usagef("--bundle-hash: %w: get it with `twinboot hash`", err)
				}
			}
			return withDevice(cmd, readWrite, func(device *update.Device) error {
				if takeOver {
					if err := stopAgentsInstall(cmd, device); err != nil {
						return err
					}
				}
				err := install(cmd, device, args[0], options)
				if errors.Is(err, envpart.ErrInstalling) && !takeOver {
					return fmt.Errorf("%w: if that is the agent's, stop it with --take-over", err)
				}
				if err != nil || !reboot {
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
	flags.StringVar(&options.Identity, "identity", "", "`FILE` of age keys, for an encrypted bundle (default: the configuration's identity)")
	flags.BoolVar(&reboot, "reboot", false, "reboot into the new slot")
	flags.BoolVar(&takeOver, "take-over", false, "first stop an install of the agent's, such as a slow download")
	flags.AddFlagSet(httpFlags(&settings))
	return cmd
}

func install(cmd *cobra.Command, device *update.Device, name string, options update.InstallOptions) error {
	if name == "-" && cli.TerminalWidth(cmd.InOrStdin()) > 0 {
		return cli.Usagef("standard input is a terminal: pipe a bundle in, or name its file")
	}
	meter := cli.NewMeter(cmd.OutOrStdout())
	options.Progress = func(p update.Progress) { meter.Show(p.Phase, p.Payload, p.Done, p.Total) }
	options.AdjustHTTP = func(h *update.HTTPSettings) error { return overrideHTTP(cmd.Flags(), h) }
	options.Retrying = func(fault error, pause time.Duration) {
		meter.Say(fmt.Sprintf("%v: retrying in %v", fault, pause.Round(time.Millisecond)))
	}
	var result update.Installed
	var err error
	switch {
	case fetch.IsURL(name):
		result, err = device.InstallURL(cmd.Context(), name, options)
		name = fetch.Redact(name)
	case strings.Contains(name, "://") || strings.ContainsAny(name, "@?") && !exists(name):
		// It is not repeated, since it may hold a password.
		return cli.Usagef("that is neither a file nor a URL that starts with http:// or https://")
	default:
		source, release, openErr := cli.OpenInput(cmd, name)
		if openErr != nil {
			return openErr
		}
		defer release()
		options.Source, _ = filepath.Abs(name)
		if name == "-" {
			options.Source = "standard input"
		}
		result, err = device.Install(cmd.Context(), source, options)
	}
	meter.Finish()
	if err != nil {
		if name != "-" {
			err = fmt.Errorf("%s: %w", name, err)
		}
		return err
	}
	sayInstalled(cmd, result)
	return nil
}

func sayInstalled(cmd *cobra.Command, result update.Installed) {
	if result.Components > 0 {
		cli.Say(cmd, "installed %s of %s: components updated: %d", result.Version, result.ComponentNames, result.Components)
	}
	if result.Slot != "" {
		cli.Say(cmd, "installed %s in slot %s, with %d tries to be confirmed by `twinctl mark-good`", result.Version, result.Slot, result.Tries)
	}
	cli.Say(cmd, "fetched %s, reused %s, wrote %s", text.Size(result.Fetched), text.Size(result.Reused), text.Size(result.Written))
	if result.Warning != "" {
		cli.Warn(cmd, result.Warning)
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
