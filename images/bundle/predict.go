package bundle

import (
	"context"
	"io"
	"slices"
)

// Predict returns the plan of a device that runs the image in old, and has
// nothing useful in its other slot. file is the bundle that r reads.
func (r *Reader) Predict(ctx context.Context, file io.ReaderAt, old *Reader) (*Plan, error) {
	blocks := new(assembler)
	if err := old.extract(ctx, blocks); err != nil {
		return nil, err
	}
	if err := r.ReadIndex(); err != nil {
		return nil, err
	}
	v := &inventory{hints: slices.Grow([]uint64(nil), len(blocks.seen)), target: place(len(blocks.seen))}
	for _, leaf := range blocks.seen {
		v.hints = append(v.hints, hintOf(leaf).number())
	}
	v.sort()
	return r.plan(ctx, FileRanges(file), v, Stock{})
}
