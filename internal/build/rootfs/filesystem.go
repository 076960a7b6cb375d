package rootfs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/format/squashfs"
	"github.com/twinboot/twinboot/internal/format/superblock"
)

const squashfsGzip = superblock.Squashfs + "-gzip"

// Filesystems lists what a tree can become.
func Filesystems() []string { return []string{superblock.Ext4, superblock.Squashfs, squashfsGzip} }

func (r *Root) isReadyAs(filesystem string) bool {
	super, _ := superblock.Read(r.Ready)
	return super.Type == strings.TrimSuffix(filesystem, "-gzip")
}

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
	if strings.HasPrefix(r.options.Filesystem, superblock.Squashfs) {
		write = r.writeSquashfs
	}
	size, err := write(file, previous)
	return io.NewSectionReader(file, 0, size), err
}

func (r *Root) warnOfMoves(cause error) {
	r.options.Warn(fmt.Sprintf("no file can stay where the previous release has it: %v", cause))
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
		if before, _ = superblock.Read(previous); before.Type != superblock.Squashfs {
			r.warnOfMoves(errors.New("it is no squashfs"))
			previous = nil
		}
	}
	gzip := r.options.Filesystem == squashfsGzip || r.options.AvoidsZstd
	switch name, isKnown := inspect.KernelWithout(r.Tree, "CONFIG_SQUASHFS_ZSTD"); {
	case gzip:
	case !isKnown && before.Compression != "zstd":
		r.options.Warn("the root does not show whether the kernel has CONFIG_SQUASHFS_ZSTD: if it has not, use squashfs-gzip")
	case name != "":
		r.options.Warn(name + " has no CONFIG_SQUASHFS_ZSTD, so the root is packed with gzip")
		gzip = true
	}
	return squashfs.Image{
		Root: r.Tree.root, Content: r.Tree.spool, Gzip: gzip, Former: previous, Scratch: scratch,
		Progress: func(done, total int64) { r.options.Progress("squashing", done, total) }, Warn: r.warnOfMoves,
	}.Write(r.ctx, file)
}
