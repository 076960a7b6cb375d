package twinctl

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/update"
)

func logCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "log [--json]", Short: "Show each install, refusal, try, confirmation, rollback and reset", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return withDevice(cmd, readOnly, func(device *update.Device) error {
				entries, err := device.Log()
				if err == nil && asJSON {
					return cli.PrintJSON(cmd, map[string]any{"schema": 1, "entries": entries})
				}
				for _, e := range entries {
					cli.Say(cmd, "%s", logLine(e))
				}
				return err
			})
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// logLine quotes what came from outside, so that it cannot pass for a field.
func logLine(e update.LogEntry) string {
	line := fmt.Sprintf("%d %s %s: %s %s", e.Sequence, e.Time.Format(time.RFC3339), e.By, e.Event, e.Outcome)
	for _, field := range [][2]string{
		{" slot=%s", e.Slot}, {" component=%q", e.Component}, {" version=%s", e.Version}, {" source=%q", e.Source}, {" bundle=%.12s", e.BundleHash}, {" key=%s", e.Key}, {" reason=%q", e.Reason},
	} {
		if field[1] != "" {
			line += fmt.Sprintf(field[0], field[1])
		}
	}
	return line
}
