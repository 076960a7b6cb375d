package twinboot

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/board"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/signkey"
)

func initCommand() *cobra.Command {
	var start project.Start
	cmd := &cobra.Command{
		Use:   "init [--board FAMILY] [COMPATIBLE]",
		Short: "Start a project here: a commented twinboot.toml, and a key",
		Args:  cobra.MaximumNArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			dir, err := os.Getwd()
			if err != nil {
				return err
			}
			start.Compatible = cmp.Or(strings.Join(args, ""), filepath.Base(dir))
			if err := checkStart(start); err != nil {
				return err
			}
			return startProject(cmd, start)
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&start.Board, "board", "", "`FAMILY` from twinboot boards, or a file in that form")
	flags.StringArrayVar(&start.Loaders, "loader", nil, "`FILE` of the bootloader; repeatable")
	flags.StringVar(&start.Cmdline, "cmdline", "", "`TEXT` to add to the kernel's command line")
	flags.StringVar(&start.ChannelURL, "channel", "",
		"`URL` of the index.json that devices will poll; releases are then published to www/")
	return cmd
}

func checkStart(start project.Start) error {
	if _, err := board.Load(start.Board); err != nil {
		return err
	}
	release := manifest.Manifest{Compatible: start.Compatible, Version: "0"}
	if err := release.CheckRelease(); err != nil {
		return cli.Usagef("%w", err)
	}
	scheme, _, _ := strings.Cut(strings.ToLower(start.ChannelURL), "://")
	if start.ChannelURL != "" && scheme != "http" && scheme != "https" {
		return cli.Usagef("--channel must be a whole URL, like https://updates.example.com/index.json")
	}
	return nil
}

func startProject(cmd *cobra.Command, start project.Start) error {
	if _, err := os.Lstat(project.FileName); !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is here already, and is never overwritten: edit it, or go to another folder",
			project.FileName)
	}
	if err := keepOutOfGit(cmd, ".", "release.key", "fit.key", "escrow.age", "/out/", "/www/"); err != nil {
		return err
	}
	if _, err := os.Stat("release.pub"); err == nil {
		cli.Say(cmd, "kept release.pub, and the key that goes with it")
	} else if err := generateKey(cmd, "release", false); err != nil {
		return err
	}
	if err := atomicfile.Write(project.FileName, 0o644, project.Template(start)); err != nil {
		return err
	}
	cli.Say(cmd, "wrote %s, for devices of the kind %q: look it over, and run `twinboot build --version 1.0 ROOT`",
		project.FileName, start.Compatible)
	return nil
}

func generateKey(cmd *cobra.Command, name string, forStrux bool) error {
	id, err := signkey.Generate(name, forStrux)
	if err == nil {
		cli.Say(cmd, "wrote %s.key (keep it secret) and %[1]s.pub: key %s", name, id)
	}
	return err
}
