package inspect

import (
	"cmp"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/config"
)

// Root is Image with every check, for the root of a bundle.
// device is the configuration of the devices that will take the bundle, or nil.
func Root(image *io.SectionReader, compatible string, device *config.Config) (Findings, error) {
	f, err := examine(image, compatible, device)
	if err != nil || f.Contents == nil {
		return f, err
	}
	f.Contents.LiftsReadOnly = liftsReadOnly(image)
	warnings, isSystem := programs(image, "")
	f.Warnings, f.HasTwinctl = append(f.Warnings, warnings...), isSystem
	if slices.Contains(warnings, noTwinctl) {
		f.Stranded = noTwinctl
	}
	if tree, err := fsread.Recognise(image); err == nil && isSystem {
		f.Stranded = Unconfirmed(tree, f.configOn(device, tree))
		if f.Stranded != "" {
			f.warn("%s", f.Stranded)
		}
	}
	device = cmp.Or(device, f.Config)
	if device == nil {
		if f.Contents.SmallBlocks != 0 {
			f.warn("%v, or devices that have those will refuse it", f.Contents.CheckBlocks(4096))
		}
		return f, nil
	}
	super, _ := superblock.Read(image)
	if err := device.CheckMounts(super.Type); err != nil {
		f.warn("devices will refuse this release: %v", err)
	}
	if doubt := LoaderDoubt(device.Board, super.Type, super.Compression); doubt != "" {
		f.warn("%s", doubt)
	}
	return f, f.Contents.CheckBlocks(device.LeastBlock())
}

// configOn returns the configuration that a device would run the image with, which may be nil.
func (f Findings) configOn(device *config.Config, tree config.Files) *config.Config {
	if device == nil || f.Config == nil {
		return cmp.Or(f.Config, device)
	}
	layered, _ := config.Layer(tree, config.Path, *device)
	return &layered.Config
}

// Succession warns of what only two releases' roots show together.
func Succession(before, after *io.SectionReader) []string {
	warnings := fsread.Renumbered(before, after)
	old, _ := superblock.Read(before)
	next, _ := superblock.Read(after)
	if old.UUID != [16]byte{} && old.UUID == next.UUID && !isSame(before, after) {
		warnings = append(warnings, "both releases have the same file system UUID, "+
			"under which an early init can overwrite files in /var: give each image its own")
	}
	was, is := fsread.Contents(before), fsread.Contents(after)
	if was != nil && is != nil && is.Kernel == nil && shareNoRelease(was.Modules, is.Modules) {
		warnings = append(warnings, fmt.Sprintf(`the modules were for kernel %s, and are now for %s, `+
			`so devices with kernel = "shared" will refuse this release`,
			strings.Join(was.Modules, ", "), strings.Join(is.Modules, ", ")))
	}
	return append(warnings, boardChanges(boardOf(before), boardOf(after))...)
}

func boardChanges(was, is *config.Board) (warnings []string) {
	if was == nil || is == nil {
		return nil
	}
	if !slices.Equal(was.Data.Escrow, is.Data.Escrow) && was.EncryptsData() {
		warnings = append(warnings, "data.escrow has changed, and a device follows the initramfs that it has last booted: keep the earlier keys")
	}
	was.Data.Escrow, was.Data.Helper = is.Data.Escrow, is.Data.Helper
	var changed []string
	for field, value := range reflect.ValueOf(*was).Fields() {
		if !reflect.DeepEqual(value.Interface(), reflect.ValueOf(*is).FieldByIndex(field.Index).Interface()) {
			key, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
			changed = append(changed, key)
		}
	}
	if changed != nil {
		warnings = append(warnings, "the board settings have changed ("+strings.Join(changed, ", ")+"), "+
			"and devices keep those that their disk was built with: they may refuse this release, or roll it back")
	}
	return warnings
}

// shareNoRelease is false if either root has no modules.
func shareNoRelease(a, b []string) bool {
	isInB := func(release string) bool { return slices.Contains(b, release) }
	return len(a) > 0 && len(b) > 0 && !slices.ContainsFunc(a, isInB)
}

func boardOf(image io.ReaderAt) *config.Board {
	if tree, err := fsread.Recognise(image); err == nil {
		return BoardIn(tree)
	}
	return nil
}

// BoardIn returns nil unless the root has a configuration that is valid by itself. What that leaves out has its default.
func BoardIn(root config.Files) *config.Board {
	if file, err := config.Read(root, config.Path, config.Default()); err == nil {
		return &file.Board
	}
	return nil
}

func isSame(a, b *io.SectionReader) bool {
	x, y := make([]byte, 1<<20), make([]byte, 1<<20)
	for at := int64(0); at < max(a.Size(), b.Size()); at += int64(len(x)) {
		n, _ := a.ReadAt(x, at)
		m, _ := b.ReadAt(y, at)
		if !slices.Equal(x[:n], y[:m]) {
			return false
		}
	}
	return true
}
