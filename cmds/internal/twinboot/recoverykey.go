package twinboot

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/format/agekeys"
	"github.com/twinboot/twinboot/internal/state/vault"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

func recoveryKeyCommand() *cobra.Command {
	var identity string
	cmd := &cobra.Command{
		Use:   "recovery-key --identity FILE DISK",
		Short: "Print the passphrase of a device's encrypted /data, from its card, its data partition, or the first 5 MiB of that",
		Args:  cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			identities, err := agekeys.LoadIdentities(identity)
			if err != nil {
				return err
			}
			disk, err := blockdev.Open(args[0], os.O_RDONLY)
			if err != nil {
				return err
			}
			defer disk.Close()
			v, err := findVault(disk)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			key, err := v.RecoveryKey(identities)
			if err != nil {
				return err
			}
			// With --key-file, cryptsetup would take a line's end for a part of the passphrase.
			if cli.TerminalWidth(cmd.OutOrStdout()) > 0 {
				key += "\n"
			}
			_, err = io.WriteString(cmd.OutOrStdout(), key)
			return err
		}),
	}
	cmd.Flags().StringVar(&identity, "identity", "", "`FILE` with the age key of a recipient in data.escrow")
	cli.Required(cmd, "identity")
	return cmd
}

// findVault goes by content, since a board may name its partitions as it likes.
func findVault(disk *blockdev.File) (*vault.Vault, error) {
	places := []blockdev.Device{disk}
	table, _ := parttable.Read(disk, disk.SectorSize())
	for _, p := range table {
		places = append(places, blockdev.Window(disk, p.Start, p.Size))
	}
	for _, place := range places {
		switch v, err := vault.Read(place); {
		case err == nil:
			return v, nil
		case errors.Is(err, vault.ErrNew):
			return nil, errors.New("it has not been booted yet, and a device makes its key at its first boot")
		}
	}
	return nil, errors.New("it has no encrypted data partition with a whole header")
}
