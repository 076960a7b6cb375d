package twinctl

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/install/consent"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/update"
	"github.com/twinboot/twinboot/update/client"
)

func postponeCommand() *cobra.Command {
	return &cobra.Command{
		Use: "postpone DURATION", Short: "Install no update and reboot for none, for a time like 12h or 3d; 0 ends that", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			byAgent := func(agent *client.Client) error { return agent.Postpone(cmd.Context(), args[0]) }
			return choose(cmd, byAgent, func(d *device.Device) error { return consent.Postpone(d, args[0]) })
		}),
	}
}

func updatesCommand() *cobra.Command {
	return &cobra.Command{
		Use: "updates auto|ask|off", Short: "Install updates as they come, only once approved, or look for none", Args: cobra.ExactArgs(1),
		ValidArgs: []string{consent.Auto, consent.Ask, consent.Off},
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			byAgent := func(agent *client.Client) error { return agent.SetUpdates(cmd.Context(), args[0]) }
			return choose(cmd, byAgent, func(d *device.Device) error { return consent.SetUpdates(d, args[0]) })
		}),
	}
}

// choose goes through the agent if one runs, so that it acts on the choice at once.
func choose(cmd *cobra.Command, byAgent func(*client.Client) error, directly func(*device.Device) error) error {
	return withInternal(cmd, readOnly, func(d *device.Device) error {
		var refusal *client.Error
		err := errors.ErrUnsupported
		// The default socket is this machine's own agent's, and no disk's.
		if d.IsRunning() || d.Config.API.Socket != config.DefaultSocket {
			err = byAgent(client.New(d.Config.API.Socket))
		}
		if errors.As(err, &refusal) {
			return cli.Coded(*refusal)
		}
		if err != nil {
			err = withInternal(cmd, readWrite, directly)
		}
		if errors.Is(err, consent.ErrUnknown) {
			return cli.Usagef("%w", err)
		}
		if err == nil {
			choice := consent.InForce(d)
			cli.Say(cmd, "updates: %s", describeChoice(choice.Updates, time.Now().Add(choice.Left()), choice.Left() > 0))
		}
		return err
	})
}

func describeChoice(updates string, until time.Time, isPostponed bool) string {
	if isPostponed {
		return updates + ", postponed until " + until.Format(time.DateTime+" MST")
	}
	return updates
}

func printUpdates(cmd *cobra.Command, now update.Status) {
	cli.Field(cmd, "updates", describeChoice(now.Updates, now.PostponedUntil, !now.PostponedUntil.IsZero()))
	if now.Offer != nil {
		cli.Field(cmd, "offer", status.DescribeOffer(device.Offer(*now.Offer)))
	}
	for _, server := range now.Servers {
		cli.Field(cmd, "server", status.DescribeServer(device.Server(server)))
	}
}
