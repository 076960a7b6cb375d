// Package twinctl is the command for the device.
package twinctl

import (
	"errors"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/update"
)

// Command returns the root of the command line.
func Command() *cobra.Command {
	// The heap is a few large buffers without pointers, so collecting early costs next to nothing.
	debug.SetGCPercent(10)
	root := &cobra.Command{
		Use: "twinctl", Short: "Install updates, and confirm or roll them back",
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			// An unset shell variable must not turn a command on an image into one on this machine.
			if disk := cmd.Flag("disk"); disk.Changed && disk.Value.String() == "" {
				return errors.New("--disk is empty")
			}
			if reboot := cmd.Flag("reboot"); reboot != nil && reboot.Changed && cmd.Flag("disk").Changed {
				return errors.New("--reboot is for the running device, and does not go with --disk")
			}
			if cmd.Flag("root").Changed && !cmd.Flag("disk").Changed {
				return errors.New("--root goes with --disk")
			}
			return nil
		},
	}
	root.PersistentFlags().String("config", "", "twinboot.toml `FILE` (default: the one that this system booted with)")
	root.PersistentFlags().String("disk", "", "work on this disk image or card `FILE`, and not on the running device")
	root.PersistentFlags().String("root", "", "with --disk, a `DIR` that stands for the device's /; handlers and hooks then run on this machine")
	root.AddCommand(appCommand(), installCommand(), statusCommand(), markGoodCommand(), markBadCommand(), markActiveCommand(), diffCommand(), resetCommand(),
		logCommand(), doctorCommand(), healthCommand(), agentCommand(), approveCommand(), postponeCommand(), updatesCommand(),
		moveInCommand(), dataCommand())
	root.AddCommand(bareCommands()...)
	return root
}

type access bool

const (
	readOnly  access = true
	readWrite access = false
)

func deviceOptions(cmd *cobra.Command, mode access) update.Options {
	return update.Options{Config: cmd.Flag("config").Value.String(), Disk: cmd.Flag("disk").Value.String(), Root: cmd.Flag("root").Value.String(), ReadOnly: bool(mode)}
}

// withDevice runs work on the device that the global flags name.
func withDevice(cmd *cobra.Command, mode access, work func(*update.Device) error) error {
	device, err := update.Open(deviceOptions(cmd, mode))
	if err != nil {
		return err
	}
	if err := work(device); err != nil {
		_ = device.Close()
		return err
	}
	return device.Close()
}

// withInternal is withDevice for work that package update does not offer.
func withInternal(cmd *cobra.Command, mode access, work func(*device.Device) error) error {
	d, err := device.Open(device.Options(deviceOptions(cmd, mode)))
	if err != nil {
		return err
	}
	return errors.Join(work(d), d.Close())
}
