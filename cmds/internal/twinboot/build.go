package twinboot

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// previousHelp is for the commands that read a project's history.
const previousHelp = "where earlier releases are, beside the output folder and the published one: " +
	"a channel's `URL`, a folder, a full bundle, or a version to follow; repeatable"

// buildSystemHelp has the files that a build system makes, and so may have to name itself.
var buildSystemHelp = help{
	"arch": archHelp, "kernel": bootHelp["kernel"], "dtb": bootHelp["dtb"], "loader": bootHelp["loader"],
	"boot-file": bootHelp["boot-file"], "efi-stub": bootHelp["efi-stub"],
	"modules-dir": "the kernel's lib/modules/RELEASE `DIR` (default: the root's)",
}

func buildCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "build --version V ROOT",
		Short: "Build a release from a project and a root: its bundle, a disk, and deltas from earlier releases",
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 && cmd.Flag("payloads").Value.String() != "" {
			return nil
		}
		if len(args) == 1 && args[0] == "" {
			return errors.New("the root's name is empty")
		}
		return cobra.ExactArgs(1)(cmd, args)
	}
	flags := addProjectOptions(cmd, signingHelp, rootHelp, attachmentHelp, buildSystemHelp, offerHelp, help{
		"version":    "`VERSION` of this release, like 1.10.0",
		"dev":        "make a development build, with a key of its own that no shipped device trusts; it is never published",
		"previous":   previousHelp,
		"payloads":   "bundle.toml `FILE` that lists further payloads; without ROOT, the release has only those",
		"rescue":     "add a shell to the initramfs, which opens on the console when nothing can boot",
		"out":        "`DIR` to write to, which also keeps the history (default: the project's)",
		"copy-to":    "`DIR` that gets a copy of this release's files",
		"replace":    "build a version again that the output folder has, if no device has it",
		"test":       "boot the release as the command test does, and keep and publish it only if it passes",
		"no-publish": "leave the published folder as it is; the command promote can publish the release later",
	})
	cli.Required(cmd, "version")
	flags.runOnProject(func(ctx context.Context, console release.Console, p *project.Project, args []string) error {
		p.Root = strings.Join(args, "")
		for _, name := range []string{"channel", "rollout", "notes"} {
			if cmd.Flag(name).Changed && (p.Publish == "" || p.NoPublish) {
				return option.Misusef("%s is for a release that is published: set %s, and leave out %s",
					option.Name(name), option.Name("dir"), option.Name("no-publish"))
			}
		}
		return release.Build(ctx, console, p)
	})
	return cmd
}
