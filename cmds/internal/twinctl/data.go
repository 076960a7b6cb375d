package twinctl

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/encrypted"
)

func dataCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "data", Short: "Seal the key of an encrypted /data again"}
	cmd.AddCommand(bindCommand(), unbindCommand())
	return cmd
}

func bindCommand() *cobra.Command {
	var keyFile string
	cmd := &cobra.Command{
		Use: "bind [--recovery-key FILE]", Short: "Seal the key to this TPM and this firmware", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			recoveryKey, err := readRecoveryKey(cmd, keyFile)
			if err != nil {
				return err
			}
			return sealAgain(cmd, func(d *device.Device) error { return encrypted.Bind(d, recoveryKey) },
				"the key is sealed anew: reboot, and if that seal works, the earlier ones are dropped")
		}),
	}
	cmd.Flags().StringVar(&keyFile, "recovery-key", "", "`FILE` with the device's recovery key, or - for standard input; needed while /data is locked")
	return cmd
}

func unbindCommand() *cobra.Command {
	return &cobra.Command{
		Use: "unbind", Short: "Let the TPM give the key under any firmware, before a planned change", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return sealAgain(cmd, encrypted.Unbind, "the key is unbound: change the firmware, boot it, and then run `twinctl data bind`")
		}),
	}
}

func readRecoveryKey(cmd *cobra.Command, name string) (string, error) {
	if !cmd.Flags().Changed("recovery-key") {
		return "", nil
	}
	input, release, err := cli.OpenInput(cmd, name)
	if err != nil {
		// The error would quote the argument, which may be the key itself.
		return "", cli.Usagef("--recovery-key takes a file that has the key, or - for standard input, and no such file can be read")
	}
	defer release()
	raw, err := io.ReadAll(io.LimitReader(input, 4096))
	if err != nil {
		return "", err
	}
	if len(raw) == 0 {
		return "", cli.Usagef("the recovery key is empty")
	}
	return text.Decode(raw)
}

func sealAgain(cmd *cobra.Command, seal func(*device.Device) error, outcome string) error {
	if err := withInternal(cmd, readWrite, seal); err != nil {
		return err
	}
	cli.Say(cmd, "%s", outcome)
	return nil
}
