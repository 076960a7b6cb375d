package twinctl

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/agent"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/update"
	"github.com/twinboot/twinboot/update/client"
)

func agentCommand() *cobra.Command {
	return &cobra.Command{
		Use: "agent", Short: "Update from USB sticks, a channel and hawkBit, gate trials on health, and serve the API", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return agent.Run(cmd.Context(), device.Options(deviceOptions(cmd, readWrite)), cmd.ErrOrStderr())
		}),
	}
}

func approveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "approve", Short: "Have the agent install the release that it offers", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return withDevice(cmd, readOnly, func(device *update.Device) error {
				installed, err := client.New(device.AgentSettings().API.Socket).Approve(cmd.Context())
				if refusal := new(client.Error); errors.As(err, &refusal) {
					return cli.Coded(*refusal)
				}
				if err == nil && installed == nil {
					cli.Say(cmd, "approved: the agent installs it when the server allows")
				} else if err == nil {
					sayInstalled(cmd, *installed)
				}
				return err
			})
		}),
	}
}

// stopAgentsInstall returns when the agent has let go of the slots. An agent that does not answer has nothing to stop.
func stopAgentsInstall(cmd *cobra.Command, device *update.Device) error {
	err := client.New(device.AgentSettings().API.Socket).Cancel(cmd.Context())
	if refusal := new(client.Error); errors.As(err, &refusal) {
		return cli.Coded(*refusal)
	}
	return nil
}
