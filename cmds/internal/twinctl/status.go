package twinctl

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/install/encrypted"
	"github.com/twinboot/twinboot/update"
)

func statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "status [--json]", Short: "Show the slots, what boots next, and what failed last", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return withDevice(cmd, readOnly, func(device *update.Device) error {
				status, err := device.Status()
				switch {
				case err != nil:
					return err
				case asJSON:
					return cli.PrintJSON(cmd, status)
				}
				printStatus(cmd, status)
				return nil
			})
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printStatus(cmd *cobra.Command, status update.Status) {
	cli.Field(cmd, "compatible", status.Compatible)
	cli.Field(cmd, "device", status.DeviceID)
	cli.Field(cmd, "booted", string(status.Booted))
	cli.Field(cmd, "next boot", nextBoot(status))
	for _, slot := range []bootenv.Slot{bootenv.A, bootenv.B} {
		cli.Field(cmd, "slot "+string(slot), fmt.Sprintf("%-7s %s", status.Slots[slot].State, status.Slots[slot].Version))
	}
	cli.Field(cmd, "floor", status.Floor)
	if e := status.Encryption; e != nil && e.Locked != "" {
		cli.Field(cmd, "data", "encrypted, and locked: "+encrypted.LockedRemedy)
	} else if e != nil {
		cli.Field(cmd, "data", fmt.Sprintf("encrypted with %s; the key is sealed by %s", e.Cipher, e.Method))
	}
	if f := status.LastFailure; f != nil {
		cli.Field(cmd, "last failure", fmt.Sprintf("%s in slot %s: %s", f.Version, f.Slot, f.Reason))
	}
	for _, c := range status.Components {
		line := c.Name + " " + cmp.Or(c.Version, "(none)")
		if c.Unfinished {
			line += "; a later install did not finish"
		}
		if c.FailedVersion != "" {
			line += fmt.Sprintf("; %s failed: %s", c.FailedVersion, cmp.Or(c.Failure, "see the log"))
		}
		cli.Field(cmd, "component", line)
	}
	printUpdates(cmd, status)
	if status.ResetPending {
		cli.Field(cmd, "reset", "the next boot destroys all user data")
	}
	if status.Degraded {
		cli.Field(cmd, "degraded", "changes are kept in memory, and lost at the next boot")
	}
	for _, reason := range status.CannotUpdate {
		cli.Field(cmd, "stranded", "no update can be installed: "+reason)
	}
	if len(status.ExcusedUnits) > 0 {
		cli.Field(cmd, "excused", strings.Join(status.ExcusedUnits, ", ")+" failed before this release was installed")
	}
	for _, conflict := range status.Conflicts {
		cli.Field(cmd, "conflict", conflict.String())
	}
	for _, warning := range status.Warnings {
		cli.Field(cmd, "warning", warning)
	}
}

func nextBoot(status update.Status) string {
	switch {
	case status.Pending == nil:
		return string(status.Active)
	case status.Tries == 0:
		return fmt.Sprintf("%s, unless %s is confirmed first", status.Active, *status.Pending)
	}
	return fmt.Sprintf("%s, on trial (tries left: %d)", *status.Pending, status.Tries)
}
