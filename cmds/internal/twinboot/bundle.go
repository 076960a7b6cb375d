package twinboot

import (
	"crypto"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/inspect"
	"github.com/twinboot/twinboot/internal/signkey"
)

func bundleCommand() *cobra.Command {
	var options bundle.WriteOptions
	var keyFiles []string
	var rootfs, out string
	cmd := &cobra.Command{
		Use:   "bundle --key K --compatible C --version V --rootfs IMAGE --out F.twb",
		Short: "Make a signed update bundle from a root image", Args: cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			if err := options.Release.CheckRelease(); err != nil {
				return cli.Usagef("%w", err)
			}
			if err := checkOutput(out, slices.Concat(keyFiles, []string{rootfs})...); err != nil {
				return err
			}
			var err error
			if options.Signers, err = loadSigners(keyFiles); err != nil {
				return err
			}
			return writeBundle(cmd, options, rootfs, out)
		}),
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&keyFiles, "key", nil, "private key `FILE`; repeat it to sign with several")
	flags.StringVar(&options.Release.Compatible, "compatible", "", "`NAME` of the kind of device, as in its twinboot.toml")
	flags.StringVar(&options.Release.Version, "version", "", "`VERSION` of this release, like 1.10.0 or 2.0.0-rc.1")
	flags.StringVar(&options.Release.Floor, "floor", "", "oldest `VERSION` that a device accepts once it has confirmed this one")
	flags.StringVar(&rootfs, "rootfs", "", "ext4, squashfs or erofs `IMAGE`")
	flags.BoolVar(&options.Quick, "quick", false, "compress less, in a fraction of the time, for development builds")
	flags.StringVar(&out, "out", "", "`FILE` to write")
	cli.Required(cmd, "key", "compatible", "version", "rootfs", "out")
	return cmd
}

func writeBundle(cmd *cobra.Command, options bundle.WriteOptions, rootfs, out string) error {
	if info, err := os.Stat(rootfs); err == nil && !info.Mode().IsRegular() && info.Mode().Type() != os.ModeDevice {
		return fmt.Errorf("%s is not an image file: make one, as with `mke2fs -t ext4 -d DIR IMAGE SIZE` or `mksquashfs DIR IMAGE`", rootfs)
	}
	image, err := os.Open(rootfs)
	if err != nil {
		return err
	}
	defer image.Close()
	size, err := image.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	options.Image, options.TempDir = io.NewSectionReader(image, 0, size), filepath.Dir(out)
	findings, err := inspect.Image(options.Image, options.Release.Compatible)
	if err != nil {
		return fmt.Errorf("%s: %w", rootfs, err)
	}
	options.Contents, options.Release.Keys = findings.Contents, findings.Keys
	if err := atomicfile.Create(out, 0o644, func(f *os.File) error { return bundle.Write(cmd.Context(), f, options) }); err != nil {
		return err
	}
	return reportOutput(cmd, out, findings.Warnings)
}

func loadSigners(paths []string) (signers []crypto.Signer, _ error) {
	for _, path := range paths {
		key, err := signkey.Load(path)
		if err != nil {
			return nil, err
		}
		signers = append(signers, key)
	}
	return signers, nil
}
