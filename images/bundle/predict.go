package bundle

import (
	"context"
	"io"
	"slices"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
)

// Predict returns the plan of a device that runs the image in old, and has
// nothing useful in its other slot. file is the bundle that r reads.
func (r *Reader) Predict(ctx context.Context, file io.ReaderAt, old *Reader) (*Plan, error) {
	if err := r.ReadIndex(); err != nil {
		return nil, err
	}
	if r.hasAnchors() {
		return r.predictWithContent(ctx, file, old)
	}
	blocks := new(assembler)
	if err := old.extract(ctx, blocks); err != nil {
		return nil, err
	}
	v := &inventory{hints: slices.Grow([]uint64(nil), len(blocks.seen)), target: place(len(blocks.seen))}
	for _, leaf := range blocks.seen {
		v.hints = append(v.hints, hintOf(leaf).number())
	}
	v.sort()
	return r.plan(ctx, FileRanges(file), v, Stock{}, unwatched, (*planner).decideAndNote)
}

func unwatched(int64, int64) {}

func (r *Reader) hasAnchors() bool {
	for segments, s := r.segments(), new(segment); ; {
		if more, _ := segments.next(s); !more || s.anchorTable().count > 0 {
			return more
		}
	}
}

// predictWithContent is for a search that the old image's hashes are not enough for.
func (r *Reader) predictWithContent(ctx context.Context, file io.ReaderAt, old *Reader) (*Plan, error) {
	image, err := atomicfile.Scratch("")
	if err != nil {
		return nil, err
	}
	defer image.Close()
	if err := old.Extract(ctx, ExtractOptions{Image: image}); err != nil {
		return nil, err
	}
	stock := Stock{Running: io.NewSectionReader(image, 0, old.payload.Size)}
	v, err := takeInventory(ctx, stock, r.segments(), unwatched)
	if err != nil {
		return nil, err
	}
	return r.plan(ctx, FileRanges(file), v, stock, unwatched, (*planner).decideAndNote)
}

// decideAndNote is decide, and keeps what is fetched piece by piece. The steps have neighbours joined.
func (p *planner) decideAndNote(s *segment, needs []need) {
	p.decide(s, needs)
	if needs == nil && s.dataSize > 0 {
		whole := step{count: int32(s.end - s.start), size: int32(s.dataSize)}
		p.fetches = append(p.fetches, need{step: whole, block: s.start})
	}
	for _, n := range needs {
		if slices.ContainsFunc(p.steps[s.start], func(st step) bool {
			return st.from == nowhere && st.offset <= n.offset && n.offset < st.offset+st.size
		}) {
			p.fetches = append(p.fetches, need{step: n.step, block: n.block})
		}
	}
}

// EachFetch tells which stretches of the image a plan from Predict fetches, and how many bytes each takes.
func (p *Plan) EachFetch(visit func(offset, length, size int64)) {
	for _, n := range p.fetches {
		visit(n.block*blockSize, int64(n.count)*blockSize, int64(n.size))
	}
}
