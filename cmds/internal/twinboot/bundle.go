package twinboot

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/recipe"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// rootHelp is for the commands that make a bundle from a root.
var rootHelp = help{
	"floor":      "oldest `VERSION` that a device accepts once it has confirmed this one",
	"partition":  "`NAME` or number of the root's partition, in a whole disk",
	"filesystem": "`TYPE` that a folder or an archive becomes: ext4 (the default), squashfs, squashfs-gzip or squashfs-zstd",
	"all-root":   "give every file of a folder or an archive to root",
	"identity":   "`FILE` of age keys, if the previous release is encrypted",
	"quick":      "compress less, in a fraction of the time, for development builds",
}

// attachmentHelp is for the files that are signed with a bundle, and lie beside it.
var attachmentHelp = help{
	"sbom":         "the build system's SBOM, a `FILE` in any format, to sign with the release",
	"package-list": "the build system's `FILE` of packages and versions, for the command diff",
}

const encryptToHelp = "age `RECIPIENT`, or a file that lists them; repeatable"

func bundleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bundle --key K --out F.twb (DIR | --compatible C --version V --rootfs ROOT [--previous OLD.twb])",
		Short: "Make a signed update bundle from a root, or from the payloads that DIR/bundle.toml lists",
		Args:  cobra.MaximumNArgs(1),
	}
	flags := addOptions(cmd, option.Set{}, signingHelp, rootHelp, attachmentHelp, help{
		"compatible": "`NAME` of the kind of device, as in its twinboot.toml",
		"version":    "`VERSION` of this release, like 1.10.0 or 2.0.0-rc.1",
		"rootfs": "the `ROOT`: an ext4, squashfs or erofs image, a whole disk, a tar or container archive, " +
			"or a folder; compressed or not; - for a pipe",
		"arch":       "`GOARCH` of the image to take from a container archive that has several",
		"config":     "the device's twinboot.toml `FILE`, to check the bundle against",
		"encrypt-to": encryptToHelp,
		"out":        "`FILE` to write",
	})
	// Unlike the flag of build, this one does not repeat.
	previous := cmd.Flags().String("previous", "",
		"full bundle `FILE` of the release before, whose files keep their blocks")
	format := cmd.Flags().String("format", "twinboot",
		"`FORMAT`: twinboot, or strux for a .struxb, whose bsp is --compatible")
	requireSigner(cmd)
	cli.Required(cmd, "out")
	flags.run(func(ctx context.Context, console release.Console, options option.Set, args []string) error {
		if *previous != "" {
			options.Previous = []string{*previous}
		}
		if !cmd.Flag("format").Changed && strings.EqualFold(filepath.Ext(options.Out), ".struxb") {
			*format = "strux"
		}
		return makeBundle(ctx, console, options, *format, args)
	})
	return cmd
}

// makeBundle tells the forms of the command apart.
func makeBundle(ctx context.Context, console release.Console, options option.Set, format string, args []string) error {
	isStrux, hasRecipe := strings.EqualFold(format, "strux"), len(args) > 0
	switch {
	case !isStrux && !strings.EqualFold(format, "twinboot"):
		return cli.Usagef("--format cannot be %q: use twinboot or strux", format)
	case hasRecipe && (options.Root != "" || isStrux):
		return cli.Usagef("a directory does not go with --rootfs or --format strux")
	case isStrux && options.SBOM+options.PackageList != "":
		return cli.Usagef("a Strux bundle has no attachments")
	case hasRecipe && isBinary(args[0]):
		return cli.Usagef("%s is no recipe: if it is the root, put --rootfs before it", args[0])
	case hasRecipe:
		return release.BundleRecipe(ctx, console, options, args[0])
	case options.Root == "" || options.Compatible == "" || options.Version == "":
		return cli.Usagef("give --compatible, --version and --rootfs, or a directory that has a %s", recipe.FileName)
	case isStrux:
		return release.BundleStrux(ctx, console, options)
	}
	return release.BundleRoot(ctx, console, options)
}

// isBinary is true of a file that is too large for a recipe, is compressed, or has bytes that no text would.
func isBinary(path string) bool {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return false
	}
	content, err := text.ReadSmall(path)
	isTooLarge := err != nil && !errors.Is(err, fs.ErrPermission)
	isCompressed := slices.Contains([]string{".gz", ".xz", ".zst", ".bz2", ".lz4", ".tgz"}, filepath.Ext(path))
	return isTooLarge || isCompressed || bytes.Contains(content, []byte{0, 0, 0})
}
