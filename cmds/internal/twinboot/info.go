package twinboot

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/anybundle"
	"github.com/twinboot/twinboot/internal/keys"
	"github.com/twinboot/twinboot/internal/strux"
	"github.com/twinboot/twinboot/internal/text"
)

// bundleInfo is what `info --json` prints. Fields are only ever added.
type bundleInfo struct {
	Schema int `json:"schema"`
	manifest.Manifest
	BundleHash verity.Hash `json:"bundle_hash"`
	BundleSize int64       `json:"bundle_size"`
	Signers    []string    `json:"signers"`
	// Strux is the manifest of a bundle in that format.
	Strux    *strux.Manifest `json:"strux,omitempty"`
	Download *download       `json:"download,omitempty"`
}

// download is what an install over HTTP would take.
type download struct {
	From  string `json:"from"`
	Fetch int64  `json:"fetch"`
	Reuse int64  `json:"reuse"`
}

func readInfo(cmd *cobra.Command, name string) (info bundleInfo, _ error) {
	input, release, err := cli.OpenInput(cmd, name)
	if err != nil {
		return info, err
	}
	defer release()
	head, asStrux, err := anybundle.Peek(input)
	if err != nil {
		return info, fmt.Errorf("%s: %w", name, err)
	}
	info = bundleInfo{Schema: 1, Manifest: head.Manifest, BundleHash: head.Hash, BundleSize: head.Size(), Signers: []string{}, Strux: asStrux}
	if file, err := os.Stat(name); err == nil && asStrux != nil {
		info.BundleSize = file.Size()
	}
	for _, key := range head.Signers {
		info.Signers = append(info.Signers, keys.ID(key))
	}
	return info, nil
}

func infoCommand() *cobra.Command {
	var asJSON bool
	var from, identity string
	cmd := &cobra.Command{
		Use: "info [--json] [--from OLD.twb] F.twb", Short: "Show what a bundle says of itself, without verifying it", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			info, err := readInfo(cmd, args[0])
			if err != nil {
				return err
			}
			if from != "" {
				if info.Download, err = predict(cmd.Context(), from, args[0], identity); err != nil {
					return err
				}
			}
			if asJSON {
				return cli.PrintJSON(cmd, info)
			}
			printInfo(cmd, info)
			return nil
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().StringVar(&identity, "identity", "", "`FILE` of age keys, for --from with encrypted bundles")
	cmd.Flags().StringVar(&from, "from", "", "predict the download for a device that runs this bundle `FILE`")
	return cmd
}

func printInfo(cmd *cobra.Command, info bundleInfo) {
	field := func(name, value string) {
		if value != "" {
			cli.Say(cmd, "%-13s %s", name+":", value)
		}
	}
	if info.Strux != nil {
		field("format", "Strux "+info.Strux.StruxVersion+", made "+info.Strux.CreatedAt)
	}
	field("compatible", info.Compatible)
	field("version", info.Version)
	field("floor", info.Floor)
	field("bundle hash", info.BundleHash.String())
	field("bundle size", text.Size(info.BundleSize))
	field("signed by", strings.Join(info.Signers, ", "))
	field("brings keys", keys.Set(info.Keys).String())
	field("requires", strings.Join(info.Requires, ", "))
	if e := info.Encryption; e != nil {
		field("encrypted", fmt.Sprintf("to %d keys; without one, its contents and block hashes cannot be read, nor whose the keys are", e.Recipients))
	}
	for _, payload := range info.Payloads {
		field("payload", payload.Name+", "+text.Size(payload.Size))
		if payload.To != nil {
			field("  version", payload.To.Version)
		}
		if payload.To == nil || info.Encryption == nil {
			field("  image hash", payload.Hash.String())
		}
		if base := payload.Base; base != nil {
			field("  delta from", base.Version+", image "+base.Hash.String())
		}
		if contents := payload.Contents; contents != nil {
			field("  type", contents.Filesystem)
			field("  modules", strings.Join(contents.Modules, ", "))
			if contents.Kernel != nil {
				field("  kernel", cmp.Or(contents.Kernel.Release, "yes"))
			}
		}
	}
	if d := info.Download; d != nil {
		field("download", fmt.Sprintf("%s (%d bytes) from %s, reusing %s", text.Size(d.Fetch), d.Fetch, d.From, text.Size(d.Reuse)))
	}
}

func hashCommand() *cobra.Command {
	return &cobra.Command{
		Use: "hash F.twb", Short: "Print the bundle hash, for `twinctl install --bundle-hash`", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			info, err := readInfo(cmd, args[0])
			if err == nil {
				cli.Say(cmd, "%s", info.BundleHash)
			}
			return err
		}),
	}
}

// predict says what a device that has the bundle at from would download.
func predict(ctx context.Context, from, to, identity string) (*download, error) {
	old, err := openFullBundle(from, nil, identity)
	if err != nil {
		return nil, err
	}
	defer old.file.Close()
	next, err := openBundleFile(to, nil)
	if err != nil {
		return nil, err
	}
	defer next.file.Close()
	if err := next.Unlock(identity); err != nil {
		return nil, err
	}
	result, bases := &download{From: old.Version, Fetch: next.Size()}, old.parts(ctx)
	for i, part := range next.Own.Parts(ctx, bundle.FileRanges(next.file)) {
		switch p, base := part.Payload(), bases[part.Payload().Name]; {
		case p.Base != nil && (base == nil || p.To == nil && base.Payload().Hash != p.Base.Hash):
			return nil, wrongBase(p, old)
		case p.Base != nil:
			if err := part.ReadIndex(); err != nil {
				return nil, err
			}
			result.Reuse += part.FromBase()
		case base != nil && !p.To.IsStream():
			plan, err := part.Predict(ctx, next.file, base)
			if err != nil {
				return nil, err
			}
			if result.Fetch, result.Reuse = result.Fetch+plan.Fetch-p.IndexSize-p.DataSize, result.Reuse+plan.Reuse; i == 0 {
				result.Fetch -= int64(len(next.Raw)) + next.Encryption.Size() // The first plan counts these too.
			}
		}
	}
	return result, nil
}
