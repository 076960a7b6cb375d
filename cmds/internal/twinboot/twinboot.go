// Package twinboot is the command for the build host.
package twinboot

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/signkey"
	"github.com/twinboot/twinboot/internal/text"
)

// Command returns the root of the command line.
func Command() *cobra.Command {
	root := &cobra.Command{Use: "twinboot", Short: "Build keys, update bundles, initramfs archives and disks for A/B devices"}
	root.AddCommand(keygenCommand(), bundleCommand(), signCommand(), infoCommand(), verifyCommand(), hashCommand(), deltaCommand(), publishCommand(), initramfsCommand(), imageCommand())
	return root
}

func keygenCommand() *cobra.Command {
	var name, kind string
	cmd := &cobra.Command{
		Use: "keygen --out NAME", Short: "Make a key pair, NAME.key and NAME.pub", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			forStrux, known := map[string]bool{"ed25519": false, "rsa": true, "rsa4096": true, "rsa-4096": true}[strings.ToLower(kind)]
			if !known {
				return cli.Usagef("--type cannot be %q: use ed25519, or rsa for Strux's bundles", kind)
			}
			name = strings.TrimSuffix(strings.TrimSuffix(name, ".key"), ".pub")
			id, err := signkey.Generate(name, forStrux)
			if err == nil {
				cli.Say(cmd, "wrote %s.key (keep it secret) and %[1]s.pub: key %s", name, id)
			}
			return err
		}),
	}
	cmd.Flags().StringVar(&name, "out", "", "`NAME` of both files")
	cmd.Flags().StringVar(&kind, "type", "ed25519", "`ALGORITHM`: ed25519, or rsa (4096 bits) for Strux's bundles")
	cli.Required(cmd, "out")
	return cmd
}

// checkOutput keeps a slip of the hand from replacing an input, such as the only copy of a key.
func checkOutput(out string, inputs ...string) error {
	existing, _ := os.Stat(out)
	for _, input := range inputs {
		if info, err := os.Stat(input); err == nil && existing != nil && os.SameFile(info, existing) {
			return cli.Usagef("--out %s would replace an input: choose another name", out)
		}
	}
	return nil
}

func reportOutput(cmd *cobra.Command, path string, warnings cli.Warnings) error {
	warnings.Print(cmd)
	info, err := os.Stat(path)
	if err != nil {
		return fmt.Errorf("the output has gone: %w", err)
	}
	cli.Say(cmd, "wrote %s (%s)", path, text.Size(info.Size()))
	return nil
}
