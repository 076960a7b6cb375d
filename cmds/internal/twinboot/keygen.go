package twinboot

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
)

func keygenCommand() *cobra.Command {
	var name, kind string
	cmd := &cobra.Command{
		Use: "keygen --out NAME", Short: "Make a key pair, NAME.key and NAME.pub", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			forStrux := slices.Contains([]string{"rsa", "rsa4096", "rsa-4096"}, strings.ToLower(kind))
			if !forStrux && strings.ToLower(kind) != "ed25519" {
				return cli.Usagef("--type cannot be %q: use ed25519, or rsa for Strux's bundles", kind)
			}
			name = strings.TrimSuffix(strings.TrimSuffix(name, ".key"), ".pub")
			return generateKey(cmd, name, forStrux)
		}),
	}
	cmd.Flags().StringVar(&name, "out", "", "`NAME` of both files")
	cmd.Flags().StringVar(&kind, "type", "ed25519", "`ALGORITHM`: ed25519, or rsa (4096 bits) for a FIT or Strux's bundles")
	cli.Required(cmd, "out")
	return cmd
}
