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
	return r.plan(ctx, FileRanges(file), v, Stock{}, (*planner).decideAndNote)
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
