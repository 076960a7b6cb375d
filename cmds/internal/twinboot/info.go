package twinboot

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/keys"
	"github.com/twinboot/twinboot/internal/text"
)

// bundleInfo is what `info --json` prints. Fields are only ever added.
type bundleInfo struct {
	Schema int `json:"schema"`
	manifest.Manifest
	BundleHash verity.Hash `json:"bundle_hash"`
	BundleSize int64       `json:"bundle_size"`
	Signers    []string    `json:"signers"`
}

func readHead(cmd *cobra.Command, name string) (*manifest.Head, error) {
	input, release, err := cli.OpenInput(cmd, name)
	if err != nil {
		return nil, err
	}
	defer release()
	head, err := manifest.Read(input)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return head, nil
}

func infoCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "info [--json] F.twb", Short: "Show what a bundle says of itself, without verifying it", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			head, err := readHead(cmd, args[0])
			if err != nil {
				return err
			}
			info := bundleInfo{Schema: 1, Manifest: head.Manifest, BundleHash: head.Hash, BundleSize: int64(len(head.Raw)), Signers: []string{}}
			for _, payload := range head.Payloads {
				info.BundleSize += payload.IndexSize + payload.DataSize
			}
			for _, key := range head.Signers {
				info.Signers = append(info.Signers, keys.ID(key))
			}
			if asJSON {
				return cli.PrintJSON(cmd, info)
			}
			printInfo(cmd, info)
			return nil
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printInfo(cmd *cobra.Command, info bundleInfo) {
	field := func(name, value string) {
		if value != "" {
			cli.Say(cmd, "%-13s %s", name+":", value)
		}
	}
	field("compatible", info.Compatible)
	field("version", info.Version)
	field("floor", info.Floor)
	field("bundle hash", info.BundleHash.String())
	field("bundle size", text.Size(info.BundleSize))
	field("signed by", strings.Join(info.Signers, ", "))
	field("brings keys", keys.Set(info.Keys).String())
	field("requires", strings.Join(info.Requires, ", "))
	for _, payload := range info.Payloads {
		field("payload", payload.Name+", "+text.Size(payload.Size))
		field("  image hash", payload.Hash.String())
		if contents := payload.Contents; contents != nil {
			field("  type", contents.Filesystem)
			field("  modules", strings.Join(contents.Modules, ", "))
			if contents.Kernel != nil {
				field("  kernel", cmp.Or(contents.Kernel.Release, "yes"))
			}
		}
	}
}

func hashCommand() *cobra.Command {
	return &cobra.Command{
		Use: "hash F.twb", Short: "Print the bundle hash, for `twinctl install --bundle-hash`", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			head, err := readHead(cmd, args[0])
			if err == nil {
				cli.Say(cmd, "%s", head.Hash)
			}
			return err
		}),
	}
}

func verifyCommand() *cobra.Command {
	var keyFiles []string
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
			reader, err := bundle.NewReader(input, bundle.Trust{Keys: trusted})
			if err == nil {
				err = reader.Extract(cmd.Context(), bundle.ExtractOptions{})
			}
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			cli.Say(cmd, "%s is whole: version %s for %s, signed by key %s", args[0], reader.Version, reader.Compatible, keys.ID(reader.Key))
			return nil
		}),
	}
	cmd.Flags().StringArrayVar(&keyFiles, "key", nil, "public key `FILE`; repeat it to trust several")
	cli.Required(cmd, "key")
	return cmd
}
