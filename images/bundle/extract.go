package bundle

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/pipeline"
	"github.com/twinboot/twinboot/internal/format/patch"
	"github.com/twinboot/twinboot/internal/format/zblock"
)

// Output takes an image in order, in whole blocks, and gives back what it has taken.
type Output interface {
	io.Writer
	io.ReaderAt
}

// ExtractOptions says where an image goes, and what it is made from.
type ExtractOptions struct {
	// Image gets only verified bytes. If it is nil, the bundle is just checked.
	Image Output
	// Tree, if set, gets the image's dm-verity tree.
	Tree io.WriterAt
	// Base is the image that a static delta applies to.
	Base io.ReaderAt
	// Plan, if set, is followed in place of reading on through the bundle.
	Plan *Plan
	// File, if set and Plan is not, is the bundle. Only the segments that are needed are read, and Extract can be repeated.
	File Ranges
	// Held may be set beside Plan or File, and in place of Tree.
	Held *Held
	// Progress, if set, is told how many bytes of the image are done.
	Progress func(done int64)
}

// decodeBudget is about the memory that segments in flight may take.
const decodeBudget = 6 << 20

// Extract makes the image, and verifies all of it. It is whole only if Extract returns nil.
func (r *Reader) Extract(ctx context.Context, options ExtractOptions) error {
	if options.Held != nil && (options.Plan == nil && options.File == nil || options.Tree != nil || r.payload.To != nil) {
		return errors.New("only a slot's image, from Plan or File and without Tree, can be extracted over what is held")
	}
	return r.extract(ctx, &assembler{ExtractOptions: options})
}

func (r *Reader) extract(ctx context.Context, out *assembler) error {
	if err := r.ReadIndex(); err != nil {
		return err
	}
	payload := r.payload
	if payload.Base != nil && out.Base == nil {
		return fmt.Errorf("it is a delta, and needs the image of version %s", payload.Base.Version)
	}
	if r.hasPatches() && r.unchanged == nil {
		stock := Stock{Running: io.NewSectionReader(out.Base, 0, payload.Base.Size)}
		if err := r.CheckBase(ctx, stock, unwatched); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	inFlight := max(2, min(runtime.GOMAXPROCS(0)+2, int(decodeBudget/(2*payload.Window))))
	decoders := inFlight - 1
	decoder, err := zblock.NewDecoder(decoders)
	if err != nil {
		return err
	}
	x := extraction{feed: r.feedFor(out.ExtractOptions), decoder: decoder, assembler: out, segments: r.segments()}
	out.size = payload.Size
	if out.Held != nil {
		x.held, x.baseLeaves = newLeafReader(out.Held.Leaves), r.baseLeaves
	} else {
		out.tree = verity.NewTree(payload.Size, out.Tree)
	}
	spares := newSpareLine(decoders)
	segments := pipeline.Items(inFlight, func() *unpacked { return &unpacked{buffers: buffers{window: payload.Window}} })
	err = pipeline.Run(ctx, segments, pipeline.Stages[*unpacked]{
		Next: func(u *unpacked) (bool, error) {
			more, err := x.nextToMake(u)
			if !more {
				return false, errors.Join(err, x.next(ctx, nil))
			}
			u.queueIn(spares)
			return true, x.next(ctx, u)
		},
		Work:   func(u *unpacked) error { return x.unpack(ctx, u) },
		Commit: func(u *unpacked) error { return x.commit(ctx, u) },
	})
	if err != nil {
		return err
	}
	if out.Held != nil {
		r.extracted = payload.Hash
		return out.skipTo(verity.Blocks(payload.Size))
	}
	root, err := out.tree.Root()
	r.extracted = root
	if err == nil && !r.Names(payload.Hash, root) {
		return fmt.Errorf("%w: its segments do not make up the image that the manifest names", manifest.ErrDamaged)
	}
	return err
}

// Extracted is the hash of the image that Extract made. An encrypted bundle may not tell it before.
func (r *Reader) Extracted() verity.Hash { return r.extracted }

// unpacked is a segment on its way from bundle to image.
type unpacked struct {
	segment
	overlap
	buffers
	// inPlace is true for each stored block that the frame only has a stand-in for. It may be empty.
	inPlace []bool
	unread  []unreadBlocks
	// isPatch is true if the frame decodes to a patch, and isChecked if its data has been compared with the index.
	isPatch, isChecked bool
	// data, and the rooms for the context in history, lie within frame.
	lists, data []byte
	history     [][]byte
	// blocks lies within decoded, after the context. It has the stored ones, and then the copied ones.
	blocks []byte
	// leaves has the hashes of blocks.
	leaves []verity.Hash
	// fault is why the blocks cannot be right.
	fault error
}

type extraction struct {
	feed
	*assembler
	decoder  zblock.Decoder
	segments *indexReader
	// These are set only with Held.
	held       *leafReader
	baseLeaves *io.SectionReader
}

// nextToMake passes over the segments that are in place.
func (x extraction) nextToMake(u *unpacked) (bool, error) {
	for {
		if more, err := x.segments.next(&u.segment); !more || x.held == nil || !u.compare(&u.segment, x.held) {
			return more, err
		}
	}
}

func (x extraction) unpack(ctx context.Context, u *unpacked) error {
	if u.fault = x.load(ctx, u); u.fault != nil && !errors.Is(u.fault, errStock) {
		return u.fault
	}
	if err := u.awaitSpare(ctx); err != nil {
		return err
	}
	if u.fault == nil {
		u.fault = x.decode(u)
	}
	// A frame with unread history may have to be completed, and decoded again.
	if u.unread == nil {
		u.passFrameOn()
	}
	if u.fault == nil {
		u.fault = x.hashBlocks(u)
	}
	return nil
}

func (x extraction) decode(u *unpacked) error {
	var skip int64
	if u.history != nil {
		skip = u.contextBlocks() * blockSize
	}
	u.decoded = u.withRoom(u.decoded, 0)
	size := u.blocksOf(runStored) * blockSize
	u.decoded = u.decoded[:skip+size]
	if u.isPatch {
		u.decoded = u.decoded[:skip+u.patchSize]
	}
	err := x.decoder.Decode(u.decoded, u.frame)
	u.blocks = u.decoded[skip:]
	if err == nil && u.isPatch {
		// The frame has done its job, and has room for a window.
		u.blocks = u.frame[:size]
		err = patch.Apply(u.blocks, u.decoded[:skip], u.decoded[skip:])
		u.frame, u.decoded = u.decoded, u.frame
	}
	if err != nil {
		return fmt.Errorf("%w: the segment at block %d: %w", manifest.ErrDamaged, u.start, err)
	}
	return nil
}

// hashBlocks also adds those that come from a static delta's base.
func (x extraction) hashBlocks(u *unpacked) error {
	u.leaves = u.leaves[:0]
	for block := range slices.Chunk(u.blocks, blockSize) {
		if i := len(u.leaves); i < len(u.inPlace) && u.inPlace[i] {
			u.leaves = append(u.leaves, u.held[i])
		} else {
			u.leaves = verity.AppendLeaves(u.leaves, block)
		}
	}
	return u.copyRuns(runBase, x.Base, x.baseLeaves)
}

func (x extraction) commit(ctx context.Context, u *unpacked) error {
	if err := x.skipTo(u.start); err != nil {
		return err
	}
	err := u.fault
	if err == nil {
		err = x.verify(u)
	}
	for err != nil {
		if tried, reloadErr := x.reload(ctx, u); reloadErr != nil {
			return reloadErr
		} else if !tried {
			break
		}
		if err = x.decode(u); err == nil {
			err = x.hashBlocks(u)
		}
		if err == nil {
			err = x.verify(u)
		}
	}
	u.passFrameOn()
	// Repeats come from blocks that were left in place unread.
	if err != nil && x.Held != nil && u.blocksOf(runRepeat) > 0 {
		return ErrNotHeld
	} else if err != nil {
		return err
	}
	if x.Plan != nil {
		x.Plan.stock.rescue(extent{u.start, u.end - u.start})
	}
	return x.output(u)
}
