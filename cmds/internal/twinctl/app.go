package twinctl

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/update"
)

func appCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "app", Short: "List, roll back or remove applications", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return errors.New("say list, rollback or remove") },
	}
	cmd.AddCommand(appListCommand(), appRollbackCommand(), appRemoveCommand())
	return cmd
}

func appListCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "list [--json]", Short: "Show each application's version, and the one that it can go back to", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return withDevice(cmd, readOnly, func(device *update.Device) error {
				list, err := device.Apps()
				if err == nil && asJSON {
					return cli.PrintJSON(cmd, map[string]any{"schema": 1, "apps": list})
				}
				for _, app := range list {
					sayApp(cmd, app)
				}
				return err
			})
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func sayApp(cmd *cobra.Command, app update.App) {
	if app.Version == "" {
		cli.Say(cmd, "%s has been removed; its data stays in %s", app.Name, app.DataDir)
	} else {
		cli.Say(cmd, "%s %s (previous: %s)", app.Name, app.Version, cmp.Or(app.Previous, "none"))
	}
}

func appRollbackCommand() *cobra.Command {
	return &cobra.Command{
		Use: "rollback NAME", Short: "Activate an application's previous generation", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			return withDevice(cmd, readWrite, func(device *update.Device) error {
				app, err := device.RollBackApp(cmd.Context(), args[0])
				if err == nil {
					sayApp(cmd, app)
				}
				return err
			})
		}),
	}
}

func appRemoveCommand() *cobra.Command {
	var purge bool
	cmd := &cobra.Command{
		Use: "remove NAME", Short: "Delete an application, and keep its data", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			return withDevice(cmd, readWrite, func(device *update.Device) error {
				app, err := device.RemoveApp(cmd.Context(), args[0], purge)
				if err == nil && !purge {
					sayApp(cmd, app)
				}
				return err
			})
		}),
	}
	cmd.Flags().BoolVar(&purge, "purge", false, "delete its data too")
	return cmd
}
