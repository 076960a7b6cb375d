package bundle

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"runtime"
	"slices"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/pipeline"
	"github.com/twinboot/twinboot/internal/zblock"
)

// Output takes an image in order, in whole blocks, and gives back what it has taken.
type Output interface {
	io.Writer
	io.ReaderAt
}

// ExtractOptions says where an image goes.
type ExtractOptions struct {
	// Image gets only verified bytes. If it is nil, the bundle is just checked.
	Image Output
	// Tree, if set, gets the image's dm-verity tree.
	Tree io.WriterAt
	// Progress, if set, is told how many bytes of the image are done.
	Progress func(done int64)
}

// decodeBudget is about the memory that segments in flight may take.
const decodeBudget = 14 << 20

// Extract reads the rest of the bundle and verifies all of it. The image is
// whole only if Extract returns nil.
func (r *Reader) Extract(ctx context.Context, options ExtractOptions) error {
	if err := r.ReadIndex(); err != nil {
		return err
	}
	payload := r.Root()
	inFlight := max(2, min(runtime.GOMAXPROCS(0)+2, int(decodeBudget/(2*payload.Window))))
	decoder, err := zblock.NewDecoder(inFlight)
	if err != nil {
		return err
	}
	segments := newIndexReader(r.index, payload)
	out := &assembler{ExtractOptions: options, size: payload.Size, tree: verity.NewTree(payload.Size, options.Tree)}
	err = pipeline.Run(ctx, pipeline.Items(inFlight, func() *unpacked { return new(unpacked) }), pipeline.Stages[*unpacked]{
		Next: func(u *unpacked) (bool, error) {
			if more, err := segments.next(&u.segment); !more {
				if err == nil {
					err = checkEnd(r.source)
				}
				return false, err
			}
			return true, u.readFrom(r.source, payload.Window)
		},
		Work: func(u *unpacked) error {
			sum := sha256.New()
			sum.Write(u.lists)
			sum.Write(u.data)
			if err := r.checkStored(&u.segment, sum.Sum(nil)); err != nil {
				return err
			}
			return u.decode(decoder, payload.Window)
		},
		Commit: out.commit,
	})
	if err != nil {
		return err
	}
	root, err := out.tree.Root()
	if err == nil && root != payload.Hash {
		return fmt.Errorf("%w: its segments do not make up the image that the manifest names", manifest.ErrDamaged)
	}
	return err
}

// unpacked is a segment on its way from bundle to image.
type unpacked struct {
	segment
	// data lies within frame.
	lists, data, frame []byte
	// blocks holds the stored blocks, then the copied ones. leaves has their hashes.
	blocks []byte
	leaves []verity.Hash
}

// frameCapacity fits the frame of any segment. Pages that stay untouched cost no memory.
func frameCapacity(window int64) int64 { return window + window/blockSize*32 + 64 }

func (u *unpacked) readFrom(source io.Reader, window int64) error {
	u.lists = slices.Grow(u.lists[:0], int(u.listSize))[:u.listSize]
	u.frame = zblock.StartFrame(slices.Grow(u.frame[:0], int(frameCapacity(window))))
	u.data = u.frame[len(u.frame) : len(u.frame)+int(u.dataSize)]
	u.frame = zblock.EndFrame(u.frame[:len(u.frame)+len(u.data)])
	_, err := io.ReadFull(source, u.lists)
	if err == nil {
		_, err = io.ReadFull(source, u.data)
	}
	return manifest.ReadError(err)
}

func (u *unpacked) decode(decoder zblock.Decoder, window int64) error {
	// With a block's worth of slack, the decoder can copy without bounds checks.
	u.blocks = slices.Grow(u.blocks[:0], int(window)+2*zblock.MaxContent)[:u.blocksOf(runStored)*blockSize]
	if err := decoder.Decode(u.blocks, u.frame); err != nil {
		return fmt.Errorf("%w: the segment at block %d: %w", manifest.ErrDamaged, u.start, err)
	}
	u.leaves = verity.AppendLeaves(u.leaves[:0], u.blocks)
	return nil
}

// eachRun visits the runs in order, with the place of each in blocks and leaves.
func (u *unpacked) eachRun(visit func(r run, at int64) error) error {
	stored, copied := int64(0), u.blocksOf(runStored)
	for _, r := range u.runs {
		at := &copied
		if r.kind == runStored {
			at = &stored
		}
		if err := visit(r, *at); err != nil {
			return err
		}
		if r.kind != runZero {
			*at += r.count
		}
	}
	return nil
}

// eachLeaf visits the hash of every block of the segment.
func (u *unpacked) eachLeaf(visit func(leaf *verity.Hash)) {
	zero := verity.ZeroLeaf()
	_ = u.eachRun(func(r run, at int64) error {
		for i := range r.count {
			if r.kind == runZero {
				visit(&zero)
			} else {
				visit(&u.leaves[at+i])
			}
		}
		return nil
	})
}

// An assembler completes, verifies and outputs segments, in order.
type assembler struct {
	ExtractOptions
	size int64
	tree *verity.Tree
	done int64
	// seen stands in for the image when there is none to read repeats from.
	seen []verity.Hash
}

func (a *assembler) commit(u *unpacked) error {
	if err := a.copyRepeats(u); err != nil {
		return err
	}
	sum := sha256.New()
	u.eachLeaf(func(leaf *verity.Hash) { sum.Write(leaf[:]) })
	if verity.Hash(sum.Sum(nil)) != u.contentHash {
		return fmt.Errorf("%w: the segment at block %d does not match its hash", manifest.ErrDamaged, u.start)
	}
	u.eachLeaf(func(leaf *verity.Hash) {
		a.tree.Add(*leaf)
		if a.Image == nil {
			a.seen = append(a.seen, *leaf)
		}
	})
	if a.Image == nil {
		return nil
	}
	return u.eachRun(func(r run, at int64) error {
		if r.kind != runZero {
			return a.write(u.blocks[at*blockSize : (at+r.count)*blockSize])
		}
		for left := r.count * blockSize; left > 0; left -= int64(len(zeros)) {
			if err := a.write(zeros[:min(left, int64(len(zeros)))]); err != nil {
				return err
			}
		}
		return nil
	})
}

var zeros [256 << 10]byte

func (a *assembler) copyRepeats(u *unpacked) error {
	for _, r := range u.runs {
		switch {
		case r.kind != runRepeat:
		case a.Image == nil:
			u.leaves = append(u.leaves, a.seen[r.source:r.source+r.count]...)
		default:
			start := len(u.blocks)
			u.blocks = u.blocks[:start+int(r.count*blockSize)]
			if _, err := a.Image.ReadAt(u.blocks[start:], r.source*blockSize); err != nil {
				return err
			}
			u.leaves = verity.AppendLeaves(u.leaves, u.blocks[start:])
		}
	}
	return nil
}

func (a *assembler) write(blocks []byte) error {
	_, err := a.Image.Write(blocks)
	if a.done += int64(len(blocks)); a.Progress != nil {
		a.Progress(min(a.done, a.size))
	}
	return err
}
