package twinboot

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// signingHelp is for the commands that sign.
var signingHelp = help{
	"key":        "private key `FILE`, or a pkcs11: URI; repeat it to sign with several",
	"signer":     "`COMMAND` that prints the Ed25519 signature of its standard input; repeatable",
	"signer-key": "public key `FILE` of each --signer",
}

func requireSigner(cmd *cobra.Command) { cmd.MarkFlagsOneRequired("key", "signer") }

func signCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign --key K F.twb...",
		Short: "Add a signature to a finished bundle, whose hash stays the same",
		Args:  cobra.MinimumNArgs(1),
	}
	flags := addOptions(cmd, option.Set{}, signingHelp, help{
		"trust":   "sign only a bundle that the public key in this `FILE` has signed",
		"replace": "drop the signatures that it has",
		"out":     "`FILE` to write (default: the bundle itself)",
	})
	requireSigner(cmd)
	flags.run(func(ctx context.Context, console release.Console, options option.Set, args []string) error {
		if options.Out != "" && len(args) > 1 {
			return option.Misusef("%s goes with one bundle", option.Name("out"))
		}
		for _, path := range args {
			if err := release.Sign(ctx, console, options, path); err != nil {
				return err
			}
		}
		return nil
	})
	return cmd
}
