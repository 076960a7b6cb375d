package twinboot

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/bootenv"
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
	info = bundleInfo{Schema: 1, Manifest: head.Manifest, BundleHash: head.Hash, BundleSize: int64(len(head.Raw)), Signers: []string{}, Strux: asStrux}
	for _, payload := range head.Payloads {
		info.BundleSize += payload.IndexSize + payload.DataSize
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
	var asJSON bool
	var from string
	cmd := &cobra.Command{
		Use: "info [--json] [--from OLD.twb] F.twb", Short: "Show what a bundle says of itself, without verifying it", Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			info, err := readInfo(cmd, args[0])
			if err != nil {
				return err
			}
			if from != "" {
				if info.Download, err = predict(cmd, from, args[0]); err != nil {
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
	for _, payload := range info.Payloads {
		field("payload", payload.Name+", "+text.Size(payload.Size))
		field("  image hash", payload.Hash.String())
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

// predict says what a device that runs the bundle at from would download.
func predict(cmd *cobra.Command, from, to string) (*download, error) {
	old, oldFile, err := openBundleFile(from, nil)
	if err != nil {
		return nil, err
	}
	defer oldFile.Close()
	next, file, err := openBundleFile(to, nil)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if next.Root().Base != nil {
		err := cmp.Or(checkBase(next, old), next.ReadIndex())
		return &download{old.Version, next.Size(), next.FromBase()}, err
	}
	if old.Root().Base != nil {
		return nil, fmt.Errorf("%s is a delta: name the full bundle of version %s", from, old.Version)
	}
	plan, err := next.Predict(cmd.Context(), file, old)
	if err != nil {
		return nil, err
	}
	return &download{old.Version, plan.Fetch, plan.Reuse}, nil
}

func checkBase(delta, old *bundle.Reader) error {
	if base := delta.Root().Base; base.Hash != old.Root().Hash {
		return fmt.Errorf("%w: the delta needs version %s (image %.12s), not %s (image %.12s)", bootenv.ErrRefused, base.Version, base.Hash, old.Version, old.Root().Hash)
	}
	return nil
}
