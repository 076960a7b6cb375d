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
	"github.com/twinboot/twinboot/internal/slotwriter"
	"github.com/twinboot/twinboot/internal/trailer"
)

// An ownParcel is a bundle in twinboot's format.
type ownParcel struct {
	*installation
	reader *bundle.Reader
	// from says what the image is made from.
	from bundle.ExtractOptions
}

func (in *installation) readOwnHead(ctx context.Context, source io.Reader, trust bundle.Trust) error {
	p := &ownParcel{installation: in}
	err := interruptibly(ctx, func() (err error) {
		p.reader, err = bundle.NewReader(source, trust)
		return err
	})
	if err == nil {
		in.head, in.key, in.parcel = p.reader.Head, p.reader.Key, p
	}
	return err
}

func (p *ownParcel) prepare(ctx context.Context) (err error) {
	remote, _ := p.source.(*fetch.File)
	if remote != nil {
		if remote.ExpectSize(p.reader.Size()); remote.Size() >= 0 {
			if err := p.reader.CheckSize(remote.Size()); err != nil {
				return err
			}
		}
	}
	if err := interruptibly(ctx, p.reader.ReadIndex); err != nil {
		return err
	}
	if p.file != nil {
		p.report("checking", 0, p.reader.Size())
		if err := p.reader.CheckFile(ctx, p.file); err != nil {
			return err
		}
	}
	base := p.reader.Root().Base
	if base != nil {
		if p.from.Base, err = p.checkBase(ctx, base); err != nil {
			return err
		}
	}
	if remote != nil && remote.Ranged() {
		stock := bundle.Stock{Target: imageIn(p.target), Spare: spareMemory()}
		if base == nil {
			stock.Running = imageIn(p.running)
		}
		p.from.Plan, err = p.reader.Plan(ctx, remote, stock, func(done, total int64) { p.report("scanning", done, total) })
	}
	return err
}

func (p *ownParcel) write(ctx context.Context, job *slotwriter.Job) error {
	p.from.Progress = func(done int64) { p.report("writing", done, p.reader.Root().Size) }
	_, err := job.Write(ctx, p.target, slotwriter.FromBundle(p.reader, p.from), p.baked.Verity)
	return err
}

func (p *ownParcel) traffic() (fetched, reused int64) {
	if p.from.Plan != nil {
		return p.reader.Size(), p.from.Plan.Reuse
	}
	return p.reader.Size(), p.reader.FromBase()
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
func asFile(source io.Reader) *io.SectionReader {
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
