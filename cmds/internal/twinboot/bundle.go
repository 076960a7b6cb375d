package twinboot

import (
	"crypto"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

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
	var rootfs, out, format string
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
			switch strings.ToLower(format) {
			case "twinboot":
			case "strux":
				return writeStruxBundle(cmd, options, keyFiles, rootfs, out)
			default:
				return cli.Usagef("--format cannot be %q: use twinboot or strux", format)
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
	flags.StringVar(&format, "format", "twinboot", "`FORMAT`: twinboot, or strux for a .struxb, whose bsp is --compatible")
	flags.StringVar(&out, "out", "", "`FILE` to write")
	cli.Required(cmd, "key", "compatible", "version", "rootfs", "out")
	return cmd
}

// openImage opens a file or a block device.
func openImage(path string) (content *io.SectionReader, file *os.File, err error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() && info.Mode().Type() != os.ModeDevice {
		return nil, nil, fmt.Errorf("%s is not an image file: make one, as with `mke2fs -t ext4 -d DIR IMAGE SIZE` or `mksquashfs DIR IMAGE`", path)
	}
	if file, err = os.Open(path); err != nil {
		return nil, nil, err
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	return io.NewSectionReader(file, 0, size), file, nil
}

// withRootImage has write make out from a root image that has passed inspection.
func withRootImage(cmd *cobra.Command, rootfs, compatible, out string, write func(*os.File, *io.SectionReader, *inspect.Findings) error) error {
	image, file, err := openImage(rootfs)
	if err != nil {
		return err
	}
	defer file.Close()
	findings, err := inspect.Image(image, compatible)
	if err != nil {
		return fmt.Errorf("%s: %w", rootfs, err)
	}
	if err := atomicfile.Create(out, 0o644, func(f *os.File) error { return write(f, image, &findings) }); err != nil {
		return err
	}
	return reportOutput(cmd, out, findings.Warnings)
}

func writeBundle(cmd *cobra.Command, options bundle.WriteOptions, rootfs, out string) error {
	return withRootImage(cmd, rootfs, options.Release.Compatible, out, func(f *os.File, image *io.SectionReader, findings *inspect.Findings) error {
		options.Image, options.TempDir, options.Contents, options.Release.Keys = image, filepath.Dir(out), findings.Contents, findings.Keys
		return bundle.Write(cmd.Context(), f, options)
	})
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
