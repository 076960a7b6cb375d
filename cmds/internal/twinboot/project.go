package twinboot

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

const variantHelp = "use the settings of the project's [variant.`NAME`]"

// projectFlags are the flags of a command that works on a project. Each wins over its key.
type projectFlags struct {
	*optionFlags
	path *string
}

func addProjectOptions(cmd *cobra.Command, texts ...help) projectFlags {
	return projectFlags{
		optionFlags: addOptions(cmd, option.Set{}, append(texts, help{"variant": variantHelp})...),
		path:        cmd.Flags().String("project", project.FileName, "the project's `FILE`"),
	}
}

// spell prefers the key for what belongs in the project's file, unless the user has given the flag.
func (f projectFlags) spell(name option.Name) string {
	flag := f.cmd.Flag(string(name))
	_, isLasting := buildSystemHelp[name]
	if flag != nil && (flag.Changed || !isLasting && name != "identity") {
		return name.String()
	}
	return cmp.Or(name.Key(), name.String())
}

// runOnProject sets the command's work.
func (f projectFlags) runOnProject(do func(context.Context, release.Console, *project.Project, []string) error) {
	f.runSpelling(f.spell, func(ctx context.Context, console release.Console, given option.Set, args []string) error {
		// An unset shell variable must not have a release go to other devices than were meant.
		if err := cli.RefuseEmpty(f.cmd, "variant", "channel", "previous", "key", "signer"); err != nil {
			return err
		}
		for _, name := range []string{"key", "signer", "channel", "rollout", "previous"} {
			if given.Dev && f.cmd.Flag(name).Changed {
				return cli.Usagef("a development build has its own key and history, and is never published: leave out --%s", name)
			}
		}
		p, err := project.Load(*f.path, given.Variant)
		if err == nil && given.Dev {
			err = develop(f.cmd, p)
		}
		if err != nil {
			return err
		}
		// Naming one release must not hide the project's server, whose releases would then drop out of the index.
		out, previous := cmp.Or(given.Out, p.Out), slices.Concat(p.Previous, given.Previous)
		f.applyTo(&p.Set)
		p.Out, p.Previous = out, slices.Compact(previous)
		// In the project's file these count from that file, and as flags from the working directory.
		for flag, name := range map[string]*string{given.Kernel: &p.Kernel, given.DeviceTree: &p.DeviceTree} {
			if _, err := os.Stat(flag); err == nil {
				*name, _ = filepath.Abs(flag)
			}
		}
		return do(ctx, console, p, args)
	})
}

// develop makes the key for development builds when it is first needed.
func develop(cmd *cobra.Command, p *project.Project) error {
	name := p.DevelopmentKey()
	if _, err := os.Stat(name + ".pub"); errors.Is(err, fs.ErrNotExist) {
		if err := keepOutOfGit(cmd, filepath.Dir(name), filepath.Base(name)+".*"); err != nil {
			return err
		}
		if err := generateKey(cmd, name, false); err != nil {
			return err
		}
	}
	return p.Develop()
}

func keepOutOfGit(cmd *cobra.Command, dir string, names ...string) error {
	added, err := project.KeepOutOfGit(dir, names...)
	if err == nil && len(added) > 0 {
		cli.Say(cmd, "added %s to .gitignore", strings.Join(added, ", "))
	}
	return err
}
