package twinctl

import (
	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/agent/bare"
)

// bareCommands are for the init that this very twinctl shares an initramfs with.
func bareCommands() []*cobra.Command {
	return []*cobra.Command{
		{Use: "recover", Hidden: true, RunE: cli.Action(func(cmd *cobra.Command, _ []string) error { return bare.Recover(cmd.Context()) })},
		{Use: "install-disk", Hidden: true, RunE: cli.Action(func(cmd *cobra.Command, _ []string) error { return bare.InstallDisk(cmd.Context()) })},
	}
}
