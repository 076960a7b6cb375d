package squashfs

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

// blockSize is mksquashfs's default. A device unpacks this much to read one byte.
const (
	blockLog  = 17
	blockSize = 1 << blockLog
)

// Image describes a squashfs to make. The same files and the same Former give the same bytes.
type Image struct {
	Root *fstree.File
	// Content has the files' pieces.
	Content io.ReaderAt
	// Gzip is for a kernel without zstd.
	Gzip bool
	// ForLoader has the files that a bootloader reads. They, and the tables that lead to them, are not compressed,
	// since GRUB refuses a deflate block with a single distance code, which Go's encoders write.
	ForLoader []*fstree.File
	// Former, if set, is the release before. What is still needed of its data stays in place, if it is packed as this one is.
	Former *io.SectionReader
	// Scratch is an empty file, for the new data until it has its place.
	Scratch *os.File
	// Progress is told how much of the new data has been packed, and Warn why nothing of Former stays.
	Progress func(done, total int64)
	Warn     func(error)
}

// Write makes the image in an empty file, and returns its size.
func (m Image) Write(ctx context.Context, out *os.File) (int64, error) {
	nodes, err := list(m.Root)
	if err != nil {
		return 0, err
	}
	d := &data{Image: m, packer: newPacker(m.Gzip)}
	if err := d.identify(ctx, nodes); err != nil {
		return 0, err
	}
	if m.Former != nil {
		if err := d.takeFromFormer(ctx); err != nil && ctx.Err() == nil {
			m.Warn(err)
		}
	}
	if err := d.packRest(ctx); err != nil {
		return 0, err
	}
	end := place(d.units)
	for _, u := range d.units {
		if _, err := io.Copy(io.NewOffsetWriter(out, u.start), io.NewSectionReader(u.source, u.sourceStart, u.storedSize())); err != nil {
			return 0, err
		}
	}
	super, tables := encodeTables(nodes, d.units, d.packer.unless(m.ForLoader != nil), end)
	if _, err := out.WriteAt(super, 0); err != nil {
		return 0, err
	}
	// A loop device, and dm-verity, take only whole blocks.
	size := (end + int64(len(tables)) + fstree.PieceBlock - 1) &^ (fstree.PieceBlock - 1)
	if _, err := out.WriteAt(tables, end); err != nil {
		return 0, err
	}
	if err := out.Truncate(size); err != nil {
		return 0, err
	}
	return size, d.selfTest(ctx, out)
}

// selfTest unpacks every file, so that a fault in the layout is not signed and shipped.
func (d *data) selfTest(ctx context.Context, image io.ReaderAt) (err error) {
	defer fstree.Catch(&err)
	units, err := d.recogniseAll(ctx, open(fstree.Source{ReaderAt: image}))
	found := map[*content]bool{}
	for _, u := range units {
		for _, c := range u.contents {
			found[c] = true
		}
	}
	if err == nil && (found[nil] || len(found) != len(d.contents)) {
		return errors.New("a bug in twinboot: the squashfs does not give back the files that went in")
	}
	return err
}
