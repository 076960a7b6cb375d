package twinboot

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/fitness"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// bootFlags are those that run and test share.
type bootFlags struct {
	project, variant, version, out string
	dev                            bool
	release.Emulation
}

func addBootFlags(cmd *cobra.Command) *bootFlags {
	f, flags := new(bootFlags), cmd.Flags()
	flags.StringVar(&f.project, "project", project.FileName, "the project's `FILE`")
	flags.StringVar(&f.variant, "variant", "", variantHelp)
	flags.BoolVar(&f.dev, "dev", false, "take a development build")
	flags.StringVar(&f.version, "version", "", "`VERSION` of the release (default: the newest in the output folder)")
	flags.StringVar(&f.out, "out", "", "`DIR` that has the release (default: the project's)")
	flags.StringVar(&f.Kernel, "kernel", "", "kernel `FILE` to run in place of one that cannot run in QEMU")
	flags.StringVar(&f.ModulesDir, "modules-dir", "", "lib/modules/RELEASE `DIR` of that kernel, if it needs modules")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 && cmd.ArgsLenAtDash() != 0 {
			return fmt.Errorf("%q is no flag: name a release with --version, and put arguments for QEMU after --", args[0])
		}
		return nil
	}
	return f
}

// run sets the command's work.
func (f *bootFlags) run(cmd *cobra.Command, do func(release.Console, *project.Project) error) {
	cmd.RunE = cli.Action(func(cmd *cobra.Command, args []string) error {
		// An unset shell variable must not have another release, or another device, pass for the one that was meant.
		if err := cli.RefuseEmpty(cmd, "variant", "version", "device", "power"); err != nil {
			return err
		}
		p, err := project.Load(f.project, f.variant)
		if err == nil && f.dev {
			err = p.Develop()
		}
		if err != nil {
			return err
		}
		p.Version, p.Out, f.QEMU = f.version, cmp.Or(f.out, p.Out), args
		asKey := func(name option.Name) string { return cmp.Or(name.Key(), name.String()) }
		return spelled(do(newConsole(cmd, cli.NewBar(cmd.ErrOrStderr()), asKey), p), asKey)
	})
}

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "run [--version V] [-- QEMU-ARGUMENT...]", Short: "Boot a copy of a release's disk in QEMU, at its console",
	}
	flags := addBootFlags(cmd)
	flags.run(cmd, func(console release.Console, p *project.Project) error {
		return release.Run(cmd.Context(), console, p, flags.Emulation, cmd.InOrStdin(), cmd.OutOrStdout())
	})
	return cmd
}

func testCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "test [--version V] [--json] [--device COMMAND [--power COMMAND]]",
		Short: "Take a release through an update and a rollback, in QEMU or on a board, to see if it is fit to ship",
	}
	flags := addBootFlags(cmd)
	var board fitness.Board
	cmd.Flags().StringVar(&board.Shell, "device", "", "`COMMAND` that runs a script on a real board, like 'ssh root@board'")
	cmd.Flags().StringVar(&board.Power, "power", "", "`COMMAND` that switches the board, given off or on")
	agreed := cmd.Flags().Bool("yes", false, "change the board without asking")
	asJSON := cmd.Flags().Bool("json", false, "print the report as JSON, and the progress on standard error")
	junit := cmd.Flags().String("junit", "", "also write the report to this `FILE`, as JUnit's XML")
	cmd.MarkFlagsMutuallyExclusive("device", "kernel")
	flags.run(cmd, func(console release.Console, p *project.Project) error {
		if board.Power != "" && board.Shell == "" {
			return option.Misusef("--power goes with --device")
		}
		if *asJSON {
			console.Say = func(format string, args ...any) { cmd.PrintErrln(text.Line(fmt.Sprintf(format, args...))) }
		}
		board.Agrees = func(description string) error {
			if *agreed {
				return nil
			}
			return askToChange(cmd, description, p.Version)
		}
		report, err := release.Test(cmd.Context(), console, p, flags.Emulation, board)
		if err == nil && *asJSON {
			err = cli.PrintJSON(cmd, report)
		}
		if err == nil && *junit != "" {
			err = writeJUnit(*junit, report)
		}
		if err != nil {
			return err
		}
		return report.Err()
	})
	return cmd
}

func writeJUnit(path string, report *fitness.Report) error {
	content, err := report.JUnit()
	if err != nil {
		return err
	}
	return atomicfile.Write(path, 0o644, content)
}

func askToChange(cmd *cobra.Command, board, version string) error {
	cmd.PrintErrf("The board is %s.\nThe test writes %s into both of its slots, and resets it several times "+
		"without warning, so it can lose what it has not saved. Go on? [y/N] ", text.Line(board), text.Line(version))
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case word := <-answer:
		if word == "y" || word == "yes" {
			return nil
		}
	case <-cmd.Context().Done():
	}
	return errors.New("the board is as it was: answer y, or add --yes")
}
