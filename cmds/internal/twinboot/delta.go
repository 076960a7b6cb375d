package twinboot

import (
	"crypto"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/keys"
)

func deltaCommand() *cobra.Command {
	var keyFiles, trustFiles []string
	var from, to, out string
	cmd := &cobra.Command{
		Use:   "delta --key K --from OLD.twb --to NEW.twb --out F.twb",
		Short: "Make a small bundle that updates only devices that run OLD", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			if err := checkOutput(out, slices.Concat(keyFiles, trustFiles, []string{from, to})...); err != nil {
				return err
			}
			signers, trusted, err := loadSignersAndTrust(keyFiles, trustFiles)
			if err != nil {
				return err
			}
			if err := writeDelta(cmd, bundle.WriteOptions{Signers: signers, TempDir: filepath.Dir(out)}, trusted.Set, from, to, out); err != nil {
				return err
			}
			return reportOutput(cmd, out, nil)
		}),
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&keyFiles, "key", nil, "private key `FILE`; repeat it to sign with several")
	flags.StringArrayVar(&trustFiles, "trust", nil, "public key `FILE` that signed NEW, if no --key did")
	flags.StringVar(&from, "from", "", "full bundle `FILE` of the release that devices run")
	flags.StringVar(&to, "to", "", "full bundle `FILE` of the new release")
	flags.StringVar(&out, "out", "", "`FILE` to write")
	cli.Required(cmd, "key", "from", "to", "out")
	return cmd
}

// loadSignersAndTrust trusts the signers' own keys too.
func loadSignersAndTrust(keyFiles, trustFiles []string) ([]crypto.Signer, keys.Ring, error) {
	signers, err := loadSigners(keyFiles)
	if err != nil {
		return nil, keys.Ring{}, err
	}
	trusted, err := keys.Load(trustFiles...)
	for _, signer := range signers {
		trusted.Set = append(trusted.Set, signer.Public().(ed25519.PublicKey))
	}
	return signers, trusted, err
}

func writeDelta(cmd *cobra.Command, options bundle.WriteOptions, trusted keys.Set, from, to, out string) error {
	// The old bundle needs no trust: devices compare its image with their own.
	old, oldFile, err := openBundleFile(from, nil)
	if err != nil {
		return err
	}
	defer oldFile.Close()
	next, nextFile, err := openBundleFile(to, trusted)
	if errors.Is(err, manifest.ErrUntrusted) {
		return fmt.Errorf("%w, or name its key with --trust", err)
	} else if err != nil {
		return err
	}
	defer nextFile.Close()
	if old.Compatible != next.Compatible {
		return fmt.Errorf("%s is for %q, and %s for %q", from, old.Compatible, to, next.Compatible)
	}
	base, err := unpack(cmd, old, from, options.TempDir)
	if err != nil {
		return err
	}
	defer base.Close()
	image, err := unpack(cmd, next, to, options.TempDir)
	if err != nil {
		return err
	}
	defer image.Close()
	options.Release, options.Contents, options.BaseVersion = next.Manifest, next.Root().Contents, old.Version
	options.Base, options.Image = io.NewSectionReader(base, 0, old.Root().Size), io.NewSectionReader(image, 0, next.Root().Size)
	return atomicfile.Create(out, 0o644, func(f *os.File) error { return bundle.Write(cmd.Context(), f, options) })
}

// openBundleFile checks a bundle against the trusted keys, or without any, only against itself.
func openBundleFile(path string, trusted keys.Set) (*bundle.Reader, *os.File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	trust := bundle.Trust{Keys: trusted}
	if head, err := manifest.Read(io.NewSectionReader(file, 0, 1<<20)); err == nil && trusted == nil {
		trust.Hash, trust.HashSuffices = &head.Hash, true
	}
	reader, err := bundle.NewReader(file, trust)
	if err != nil {
		_ = file.Close()
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	return reader, file, nil
}

// unpack puts a full bundle's image into a nameless file.
func unpack(cmd *cobra.Command, reader *bundle.Reader, name, dir string) (*os.File, error) {
	if reader.Root().Base != nil {
		return nil, fmt.Errorf("%s is a delta: name the full bundle of version %s", name, reader.Version)
	}
	image, err := atomicfile.Scratch(dir)
	if err != nil {
		return nil, err
	}
	if err := reader.Extract(cmd.Context(), bundle.ExtractOptions{Image: image}); err != nil {
		_ = image.Close()
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return image, nil
}
