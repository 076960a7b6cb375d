package twinboot

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/compare"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

func diffCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "diff [--json] OLD.twb NEW.twb",
		Short: "List the packages and files that differ between two releases, and what each costs to download",
		Args:  cobra.ExactArgs(2),
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	flags := addOptions(cmd, option.Set{}, help{"identity": "`FILE` of age keys, for encrypted bundles"})
	flags.run(func(ctx context.Context, console release.Console, options option.Set, args []string) error {
		options.From, options.To = args[0], args[1]
		difference, err := release.Diff(ctx, console, options)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return cli.PrintJSON(cmd, difference)
		}
		printDifference(console.Say, difference)
		return nil
	})
	return cmd
}

func printDifference(say func(format string, args ...any), d *release.Difference) {
	const row = "%11s  %-10s  %s"
	say("from %s to %s, a device downloads %s of the full bundle", d.From, d.To, text.Size(d.Download))
	if d.PackageSource == "" && len(d.Files) > 0 {
		say("packages: unknown, since a release has neither a database of dpkg, opkg or apk, nor a package list")
	} else if d.PackageSource != "" {
		say("packages that differ, by %s: %d", strings.Replace(d.PackageSource, "list", "the package lists", 1), len(d.Packages))
	}
	for _, p := range d.Packages {
		cost, versions := "", cmp.Or(p.To, p.From)
		if p.Download != nil {
			cost = text.Size(*p.Download)
		}
		if p.Change == compare.Changed && p.From != p.To {
			versions = p.From + " -> " + p.To
		}
		say(row, cost, p.Change, p.Name+" "+versions)
	}
	for _, list := range []struct {
		title string
		files []compare.File
	}{{"payloads", d.Payloads}, {"files", d.Files}} {
		if len(list.files) > 0 {
			say("%s that differ: %d", list.title, len(list.files))
		}
		for _, file := range list.files {
			say(row, text.Size(file.Download), file.Change, file.Path)
		}
	}
	if d.Unreadable > 0 {
		say("%d more files have kept their size, and cannot be read here, so they may differ too", d.Unreadable)
	}
	say("the other %s are the bundle's index, folders, and what has only moved", text.Size(d.Other))
}
