package twinboot

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/anybundle"
	"github.com/twinboot/twinboot/internal/install/strux"
)

// bundleInfo is what `info --json` prints. Fields are only ever added.
type bundleInfo struct {
	Schema int `json:"schema"`
	manifest.Manifest
	BundleHash verity.Hash `json:"bundle_hash"`
	BundleSize int64       `json:"bundle_size"`
	Signers    []string    `json:"signers"`
	// Strux is the manifest of a bundle in Strux's format.
	Strux    *strux.Manifest   `json:"strux,omitempty"`
	Download *release.Download `json:"download,omitempty"`
}

func readInfo(cmd *cobra.Command, name string) (info bundleInfo, _ error) {
	input, closeInput, err := cli.OpenInput(cmd, name)
	if err != nil {
		return info, err
	}
	defer closeInput()
	head, asStrux, err := anybundle.Peek(input)
	if err != nil {
		return info, fmt.Errorf("%s: %w", name, err)
	}
	info = bundleInfo{
		Schema: 1, Manifest: head.Manifest, BundleHash: head.Hash, BundleSize: head.Size(),
		Signers: []string{}, Strux: asStrux,
	}
	if file, err := os.Stat(name); err == nil && asStrux != nil {
		info.BundleSize = file.Size()
	}
	for _, key := range head.Signers {
		info.Signers = append(info.Signers, keys.ID(key))
	}
	return info, nil
}

func infoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "info [--json] [--from OLD.twb] F.twb",
		Short: "Show what a bundle says of itself, without verifying it",
		Args:  cobra.ExactArgs(1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	flags := addOptions(cmd, option.Set{}, help{
		"identity": "`FILE` of age keys, for --from with encrypted bundles",
		"from":     "predict the download for a device that runs this bundle `FILE`",
	})
	flags.run(func(ctx context.Context, _ release.Console, options option.Set, args []string) error {
		info, err := readInfo(cmd, args[0])
		if err != nil {
			return err
		}
		if options.From != "" {
			if info.Download, err = release.Predict(ctx, options, args[0]); err != nil {
				return err
			}
		}
		if *asJSON {
			return cli.PrintJSON(cmd, info)
		}
		printInfo(cmd, info)
		return nil
	})
	return cmd
}

func printInfo(cmd *cobra.Command, info bundleInfo) {
	if info.Strux != nil {
		cli.Field(cmd, "format", "Strux "+info.Strux.StruxVersion+", made "+info.Strux.CreatedAt)
	}
	cli.Field(cmd, "compatible", info.Compatible)
	cli.Field(cmd, "version", info.Version)
	cli.Field(cmd, "floor", info.Floor)
	cli.Field(cmd, "bundle hash", info.BundleHash.String())
	cli.Field(cmd, "bundle size", text.Size(info.BundleSize))
	cli.Field(cmd, "signed by", strings.Join(info.Signers, ", "))
	cli.Field(cmd, "brings keys", keys.Set(info.Keys).String())
	cli.Field(cmd, "requires", strings.Join(info.Requires, ", "))
	if built := info.BuiltFor; built != nil && built.Development {
		cli.Field(cmd, "built for", "development")
	}
	for _, a := range info.Attachments {
		cli.Field(cmd, "attachment", a.Name+", "+text.Size(a.Size))
	}
	if e := info.Encryption; e != nil {
		cli.Field(cmd, "encrypted", fmt.Sprintf("to %d keys; without one, "+
			"its contents and block hashes cannot be read, nor whose the keys are", e.Recipients))
	}
	for _, payload := range info.Payloads {
		cli.Field(cmd, "payload", payload.Name+", "+text.Size(payload.Size))
		if payload.To != nil {
			cli.Field(cmd, "  version", payload.To.Version)
		}
		if payload.To == nil || info.Encryption == nil {
			cli.Field(cmd, "  image hash", payload.Hash.String())
		}
		if base := payload.Base; base != nil {
			cli.Field(cmd, "  delta from", base.Version+", image "+base.Hash.String())
		}
		if contents := payload.Contents; contents != nil {
			cli.Field(cmd, "  type", contents.Filesystem)
			cli.Field(cmd, "  modules", strings.Join(contents.Modules, ", "))
			if contents.Kernel != nil {
				cli.Field(cmd, "  kernel", cmp.Or(contents.Kernel.Release, "yes"))
			}
		}
	}
	if d := info.Download; d != nil {
		cli.Field(cmd, "download", fmt.Sprintf("%s (%d bytes) from %s, reusing %s",
			text.Size(d.Fetch), d.Fetch, d.From, text.Size(d.Reuse)))
	}
}

func hashCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "hash F.twb",
		Short: "Print the bundle hash, for `twinctl install --bundle-hash`",
		Args:  cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			info, err := readInfo(cmd, args[0])
			if err == nil {
				cli.Say(cmd, "%s", info.BundleHash)
			}
			return err
		}),
	}
}
