package twinctl

import (
	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/update"
)

func diffCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "diff [--json]", Short: "List what this device has changed or hidden of its image", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return withDevice(cmd, readOnly, func(device *update.Device) error {
				changes, err := device.Changes()
				if err == nil && asJSON {
					return cli.PrintJSON(cmd, map[string]any{"schema": 1, "changes": changes})
				}
				for _, change := range changes {
					cli.Say(cmd, "%-10s %s", change.Kind, change.Path)
				}
				return err
			})
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
