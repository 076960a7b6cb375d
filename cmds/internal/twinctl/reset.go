package twinctl

import (
	"bufio"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/marks"
)

func resetCommand() *cobra.Command {
	var yes, reboot, cancel, evenLocked bool
	cmd := &cobra.Command{
		Use: "reset [--yes]", Short: "Destroy all user data at the next boot", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return withInternal(cmd, readWrite, func(d *device.Device) error {
				if cancel {
					return marks.CancelReset(d)
				}
				if !yes {
					if err := askToReset(cmd); err != nil {
						return err
					}
				}
				reset := marks.Reset
				if evenLocked {
					reset = marks.ResetEvenLocked
				}
				keep, err := reset(cmd.Context(), d)
				if err != nil {
					return err
				}
				kept := strings.Join(append([]string{"the machine id"}, keep...), ", ")
				if d.Env.Notes().DataWasLocked() {
					kept = "nothing, unless /data can be unlocked by then"
				}
				cli.Say(cmd, "the next boot destroys all user data; it keeps: %s", kept)
				if reboot {
					return d.Reboot()
				}
				return nil
			})
		}),
	}
	cmd.Flags().BoolVar(&yes, "yes", false, "do not ask")
	cmd.Flags().BoolVar(&reboot, "reboot", false, "reboot now")
	cmd.Flags().BoolVar(&cancel, "cancel", false, "call off a reset that has not begun")
	cmd.Flags().BoolVar(&evenLocked, "even-locked", false, "reset an encrypted /data that is locked, though no file can be kept")
	return cmd
}

func askToReset(cmd *cobra.Command) error {
	if cli.TerminalWidth(cmd.InOrStdin()) == 0 {
		return cli.Usagef("a reset destroys all user data, and there is no terminal to ask on: add --yes")
	}
	cmd.PrintErr("This destroys all user data at the next boot. Type yes to go on: ")
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
		answer <- line
	}()
	select {
	case line := <-answer:
		if strings.EqualFold(strings.TrimSpace(line), "yes") {
			return nil
		}
	case <-cmd.Context().Done():
	}
	return errors.New("nothing is reset")
}
