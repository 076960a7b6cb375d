package twinboot

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/anybundle"
	"github.com/twinboot/twinboot/internal/keys"
)

func verifyCommand() *cobra.Command {
	var keyFiles []string
	var from string
	cmd := &cobra.Command{
		Use: "verify --key PUB F.twb", Short: "Check a bundle's signature and every byte of it", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			trusted, err := keys.Load(keyFiles...)
			if err != nil {
				return err
			}
			input, release, err := cli.OpenInput(cmd, args[0])
			if err != nil {
				return err
			}
			defer release()
			reader, err := anybundle.Open(input, trusted)
			if err == nil {
				err = verify(cmd, reader, from)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			cli.Say(cmd, "%s is whole: version %s for %s, signed by key %s", args[0], reader.Version, reader.Compatible, keys.ID(reader.Key))
			if base := reader.Root().Base; base != nil && from == "" {
				cli.Say(cmd, "it is a delta, and has not been applied: to check that too, give the bundle of version %s with --from", base.Version)
			}
			return nil
		}),
	}
	cmd.Flags().StringArrayVar(&keyFiles, "key", nil, "public key `FILE`; repeat it to trust several")
	cmd.Flags().StringVar(&from, "from", "", "for a delta, the full bundle `FILE` that it applies to")
	cli.Required(cmd, "key")
	return cmd
}

func verify(cmd *cobra.Command, b anybundle.Bundle, from string) error {
	reader := b.Own
	switch {
	case b.Strux != nil || b.Root().Base != nil && from == "":
		return b.CheckStored(cmd.Context())
	case b.Root().Base == nil:
		return reader.Extract(cmd.Context(), bundle.ExtractOptions{})
	}
	old, file, err := openBundleFile(from, nil)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := checkBase(reader, old); err != nil {
		return err
	}
	base, err := unpack(cmd, old, from, "")
	if err != nil {
		return err
	}
	defer base.Close()
	return reader.Extract(cmd.Context(), bundle.ExtractOptions{Base: base})
}
