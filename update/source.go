package update

import (
	"context"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/fetch"
	"github.com/twinboot/twinboot/internal/trailer"
)

// prepare checks all that can be checked before the first write, and says what the image is made from.
func (in *installation) prepare(ctx context.Context) (from bundle.ExtractOptions, err error) {
	remote, _ := in.source.(*fetch.File)
	if remote != nil {
		if remote.ExpectSize(in.reader.Size()); remote.Size() >= 0 {
			if err := in.reader.CheckSize(remote.Size()); err != nil {
				return from, err
			}
		}
	}
	if err := interruptibly(ctx, in.reader.ReadIndex); err != nil {
		return from, err
	}
	if in.file != nil {
		in.report("checking", 0, in.reader.Size())
		if err := in.reader.CheckFile(ctx, in.file); err != nil {
			return from, err
		}
	}
	base := in.reader.Root().Base
	if base != nil {
		if from.Base, err = in.checkBase(ctx, base); err != nil {
			return from, err
		}
	}
	if remote != nil && remote.Ranged() {
		stock := bundle.Stock{Target: imageIn(in.target), Spare: spareMemory()}
		if base == nil {
			stock.Running = imageIn(in.running)
		}
		from.Plan, err = in.reader.Plan(ctx, remote, stock, func(done, total int64) { in.report("scanning", done, total) })
	}
	return from, err
}

// checkBase reads the running image whole, so that one that has rotted does not cost the other slot.
func (in *installation) checkBase(ctx context.Context, base *manifest.Base) (io.ReaderAt, error) {
	err := trailer.CheckImage(ctx, in.running, &manifest.Payload{Size: base.Size, Hash: base.Hash}, false, func(done int64) { in.report("checking", done, base.Size) })
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("%w: this delta needs version %s, and the booted slot does not hold that whole: use the full bundle", bootenv.ErrRefused, base.Version)
	}
	return in.running, err
}

// imageIn returns the part of a slot that may hold useful blocks.
func imageIn(slot blockdev.Device) *io.SectionReader {
	return io.NewSectionReader(slot, 0, trailer.Extent(slot))
}

// spareMemory is used only if the target holds blocks that the running slot lacks, and they have moved up.
func spareMemory() int64 {
	var system unix.Sysinfo_t
	_ = unix.Sysinfo(&system)
	return min(int64(system.Totalram)*int64(system.Unit)/32, 32<<20) //nolint:unconvert // They are narrower on 32 bits.
}

// asFile returns the unread part of a regular file, and nil for a stream.
func asFile(source io.Reader) io.ReaderAt {
	file, ok := source.(*os.File)
	if !ok {
		return nil
	}
	info, statErr := file.Stat()
	start, seekErr := file.Seek(0, io.SeekCurrent)
	if statErr != nil || seekErr != nil || !info.Mode().IsRegular() {
		return nil
	}
	return io.NewSectionReader(file, start, info.Size()-start)
}
