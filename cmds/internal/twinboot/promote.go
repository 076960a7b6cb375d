package twinboot

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/release"
)

// offerHelp says who is offered a project's release.
var offerHelp = help{
	"channel": "`NAME` of the channel (default: the project's)",
	"notes":   "release notes, as `TEXT`",
	"rollout": "`PERCENT` of the channel's devices that take it",
}

// builtHelp picks a release that has been built.
var builtHelp = help{
	"version":   "`VERSION` of the release",
	"component": "`NAME` of one of its components, for a release without a root",
	"previous":  "the channel's `URL`, if the published folder is not here or may be out of date",
}

func onlyFlags(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%q is no flag: name a release with --version", args[0])
	}
	return nil
}

func promoteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "promote --version V [--channel NAME] [--rollout N]",
		Short: "Offer a release on another channel or to more devices, byte for byte as it was built",
		Args:  onlyFlags,
	}
	flags := addProjectOptions(cmd, signingHelp, builtHelp, help{
		"notes":   offerHelp["notes"],
		"channel": "`NAME` of the channel (default: the one that devices poll)",
		"rollout": "`PERCENT` of the channel's devices that take it (default: as it is there, or else the project's, or 100)",
		"out":     "`DIR` that has the release, if it has not been published (default: the project's)",
	})
	cli.Required(cmd, "version")
	flags.runOnProject(func(ctx context.Context, console release.Console, p *project.Project, _ []string) error {
		if !cmd.Flag("channel").Changed {
			p.Channel = p.Config.Channel.Name
		}
		return release.Promote(ctx, console, p, cmd.Flag("rollout").Changed, cmd.Flag("notes").Changed)
	})
	return cmd
}

func withdrawCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "withdraw --version V [--channel NAME]",
		Short: "Stop offering a release to devices that have not taken it",
		Args:  onlyFlags,
	}
	flags := addProjectOptions(cmd, signingHelp, builtHelp, help{"channel": "`NAME` of the channel (default: all)"})
	cli.Required(cmd, "version")
	flags.runOnProject(func(ctx context.Context, console release.Console, p *project.Project, _ []string) error {
		p.Channel = cmd.Flag("channel").Value.String()
		return release.Withdraw(ctx, console, p)
	})
	return cmd
}
