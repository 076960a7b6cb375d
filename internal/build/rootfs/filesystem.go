package rootfs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/format/fstree"
	"github.com/twinboot/twinboot/internal/format/squashfs"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/uboot"
)

// Filesystems lists what a tree can become. A name after the dash fixes the compression.
func Filesystems() []string {
	return []string{superblock.Ext4, superblock.Squashfs, superblock.Squashfs + "-gzip", superblock.Squashfs + "-zstd"}
}

// CheckFilesystem takes one of Filesystems in any letter case, or nothing.
func CheckFilesystem(name string) error {
	if name == "" || slices.Contains(Filesystems(), normalFilesystem(name)) {
		return nil
	}
	return fmt.Errorf("cannot be %q: use %s, or give a ready image as the root", name, strings.Join(Filesystems(), ", "))
}

func normalFilesystem(name string) string { return strings.ToLower(strings.TrimSpace(name)) }

func (r *Root) isReadyAs(filesystem string) bool {
	super, _ := superblock.Read(r.Ready)
	return filesystem == super.Type || filesystem == super.Type+"-"+super.Compression
}

// IsSquashfs reports whether the tree will become one.
func (t *Tree) IsSquashfs() bool { return strings.HasPrefix(t.options.Filesystem, superblock.Squashfs) }

// Image returns the ready image, or makes one of the tree. That keeps the blocks of previous, unless it is nil.
func (r *Root) Image(previous *io.SectionReader) (*io.SectionReader, error) {
	if r.Tree == nil {
		return r.Ready, nil
	}
	file, err := r.scratch()
	if err != nil {
		return nil, err
	}
	write := r.writeExt4
	if r.Tree.IsSquashfs() {
		write = r.writeSquashfs
	}
	size, err := write(file, previous)
	return io.NewSectionReader(file, 0, size), err
}

func (r *Root) warnOfMoves(cause error) {
	r.options.Warn(fmt.Sprintf("no file can stay where the previous release has it, so this update downloads and writes nearly all: %v", cause))
}

func (r *Root) writeExt4(file *os.File, previous *io.SectionReader) (_ int64, err error) {
	image := ext4.Image{Root: r.Tree.root, Content: r.Tree.spool, Progress: func(done, total int64) { r.options.Progress("laying out", done, total) }}
	if previous != nil {
		if image.Former, err = ext4.ReadFormer(previous); err != nil {
			r.warnOfMoves(err)
		}
	}
	return image.Write(r.ctx, file)
}

func (r *Root) writeSquashfs(file *os.File, previous *io.SectionReader) (int64, error) {
	scratch, err := r.scratch()
	if err != nil {
		return 0, err
	}
	var before superblock.Info
	if previous != nil {
		before, _ = superblock.Read(previous)
	}
	board := r.deviceBoard()
	loaderNeedsGzip := board != nil && readsOnlyGzip(*board)
	gzip := r.needsGzip(loaderNeedsGzip, previous, before.Compression)
	if previous != nil && before.Type != superblock.Squashfs {
		r.warnOfMoves(errors.New("it is no squashfs"))
		previous = nil
	}
	var forLoader []*fstree.File
	switch bootFiles := r.Tree.slotBootFiles(); {
	case gzip && (r.options.DeviceBoard == nil || loaderNeedsGzip):
		forLoader = bootFiles
	case board == nil && bootFiles != nil && r.options.Filesystem == superblock.Squashfs:
		r.options.Warn("the root has " + uboot.SlotDir + " and is packed with zstd, which GRUB cannot read: " +
			"give the devices' configuration with --config, or use squashfs-gzip if GRUB loads that kernel, and else squashfs-zstd")
	}
	return squashfs.Image{
		Root: r.Tree.root, Content: r.Tree.spool, Gzip: gzip, ForLoader: forLoader, Former: previous, Scratch: scratch,
		Progress: func(done, total int64) { r.options.Progress("squashing", done, total) }, Warn: r.warnOfMoves,
	}.Write(r.ctx, file)
}

// deviceBoard returns nil if nothing says how a slot's own kernel is started.
// The root's configuration may have only policy settings, so its defaults tell nothing.
func (r *Root) deviceBoard() *config.Board {
	if r.options.DeviceBoard != nil {
		return r.options.DeviceBoard
	}
	if board := inspect.BoardIn(r.Tree); board != nil && board.Kernel != config.KernelShared {
		return board
	}
	return nil
}

func readsOnlyGzip(board config.Board) bool {
	reads := func(compression string) bool {
		return inspect.LoaderDoubt(board, superblock.Squashfs, compression) == ""
	}
	return reads("gzip") && !reads("zstd")
}

// slotBootFiles returns what a bootloader would load from the slot.
func (t *Tree) slotBootFiles() (files []*fstree.File) {
	for _, name := range []string{uboot.KernelFile, uboot.InitramfsFile, uboot.DeviceTreeFile} {
		if f := t.lstat(t.Resolve(uboot.SlotDir + name)); f != nil {
			files = append(files, f)
		}
	}
	return files
}

// needsGzip goes by the previous release too, since devices may keep the kernel that they were shipped with.
func (r *Root) needsGzip(forLoader bool, previous *io.SectionReader, previousCompression string) bool {
	const option = "CONFIG_SQUASHFS_ZSTD"
	if _, compression, isFixed := strings.Cut(r.options.Filesystem, "-"); isFixed || forLoader {
		return compression != "zstd"
	}
	kernels := inspect.ReadKernelConfigs(r.Tree)
	var earlierKernels inspect.KernelConfigs
	if previous != nil {
		if files, err := fsread.Recognise(previous); err == nil {
			earlierKernels = inspect.ReadKernelConfigs(files)
		}
	}
	switch hasGzip := kernels.Without("CONFIG_SQUASHFS_ZLIB") == ""; {
	case hasGzip && kernels.Without(option) != "":
		r.options.Warn(kernels.Without(option) + " has no " + option + ", so the root is packed with gzip")
		return true
	case previousCompression == "zstd":
	case hasGzip && (previousCompression == "gzip" || earlierKernels.Without(option) != ""):
		r.options.Warn("the root is packed with gzip, since by the previous release the devices' kernel may have no " + option +
			": if it has, use squashfs-zstd once")
		return true
	case previous != nil:
		r.options.Warn("this is the first release with zstd, which devices roll back if their kernel has no " + option +
			": use squashfs-gzip for those")
	case kernels == nil:
		r.options.Warn("the root does not show whether the kernel has " + option + ": use squashfs-zstd if it has, and else squashfs-gzip")
	}
	return false
}
