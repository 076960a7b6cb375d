package twinctl

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/update"
)

type marker func(*update.Device, context.Context, update.Target) (bootenv.Slot, error)

func markGoodCommand() *cobra.Command {
	return markCommand("mark-good", "Confirm the booted slot, so that it stays", (*update.Device).MarkGood)
}

func markBadCommand() *cobra.Command {
	return markCommand("mark-bad", "Keep a slot from booting again", (*update.Device).MarkBad)
}

func markActiveCommand() *cobra.Command {
	return markCommand("mark-active", "Verify a slot, and boot it next, on trial", (*update.Device).MarkActive)
}

func markCommand(name, summary string, mark marker) *cobra.Command {
	return &cobra.Command{
		Use: name + " [booted | other | A | B]", Short: summary, Args: cobra.MaximumNArgs(1),
		ValidArgs: []string{"booted", "other", "A", "B"},
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			target, err := update.ParseTarget(append(args, "booted")[0])
			if err != nil {
				return cli.Usagef("%w", err)
			}
			return withDevice(cmd, readWrite, func(device *update.Device) error {
				slot, err := mark(device, cmd.Context(), target)
				if err != nil {
					return err
				}
				status, err := device.Status()
				if err == nil {
					cli.Say(cmd, "slot %s (%s) is %s; next boot: %s", slot, cmp.Or(status.Slots[slot].Version, "no known version"), status.Slots[slot].State, nextBoot(status))
				}
				return err
			})
		}),
	}
}
