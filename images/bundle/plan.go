package bundle

import (
	"context"
	"sort"
	"sync/atomic"

	"github.com/twinboot/twinboot/internal/base/pipeline"
	"github.com/twinboot/twinboot/internal/format/zblock"
)

// listsAhead is how many segments have their piece lists fetched at once.
const listsAhead = 16

// Plan says which parts of a bundle a device must fetch, and where it has the rest.
type Plan struct {
	// Fetch is the payload's download: for the first the head, then its index, the piece lists that planning read, and data.
	// What the transport adds to that is not counted.
	Fetch int64
	// Reuse is how many bytes of the image come from the stock.
	Reuse int64

	ranges Ranges
	stock  *stockReader
	// steps holds each segment's, by its first block. One that has none is fetched whole.
	steps map[int64][]step
	// fetches has each piece that is fetched. Only Predict fills it, since a device has no memory to spare.
	fetches []need
}

// A step yields the next stored blocks of a segment.
type step struct {
	// from is where the first is in the stock, or nowhere if they are fetched.
	from  place
	count int32
	// skew is how many bytes into that block they start. Only the running image is read so.
	skew int32
	// offset and size are their pieces' extent in the segment's data.
	offset, size int32
}

// A need is a group or a piece, and what is known of its blocks.
type need struct {
	step
	// block is where the first goes in the image.
	block int64
	// hints is set for a piece that has yet to be looked for.
	hints []hint
}

// Plan works out what to fetch. progress is told how much of the stock has been hashed.
func (r *Reader) Plan(ctx context.Context, ranges Ranges, stock Stock, progress func(done, total int64)) (*Plan, error) {
	if err := r.ReadIndex(); err != nil {
		return nil, err
	}
	v, err := takeInventory(ctx, stock, r.segments(), progress)
	if err != nil {
		return nil, err
	}
	return r.plan(ctx, ranges, v, stock, progress, (*planner).decide)
}

func (r *Reader) plan(ctx context.Context, ranges Ranges, v *inventory, stock Stock,
	progress func(done, total int64), decide func(*planner, *segment, []need),
) (*Plan, error) {
	read := r.payload.IndexSize
	if r.payload == &r.Payloads[0] {
		read += r.start
	}
	p := &planner{
		Plan:      &Plan{Fetch: read, ranges: r.decrypted(ranges), stock: newStockReader(stock, v.target), steps: map[int64][]step{}},
		inventory: v, dataOffset: r.dataOffset(), spare: make([]int64, stock.Spare/blockSize),
	}
	if err := p.findLandmarks(ctx, r.segments(), progress); err != nil {
		return nil, err
	}
	type item struct {
		segment
		needs  []need
		buffer []byte
	}
	segments := r.segments()
	err := pipeline.Run(ctx, pipeline.Items(listsAhead, func() *item { return new(item) }), pipeline.Stages[*item]{
		Next: func(it *item) (bool, error) { return segments.next(&it.segment) },
		Work: func(it *item) (err error) {
			it.needs, err = p.needsOf(ctx, &it.segment, &it.buffer)
			return err
		},
		Commit: func(it *item) error {
			decide(p, &it.segment, it.needs)
			return nil
		},
	})
	p.Fetch += p.listBytes.Load()
	return p.Plan, err
}

type planner struct {
	*Plan
	*inventory
	dataOffset int64
	listBytes  atomic.Int64
	landmarks  []landmark

	// starts has the first block of each segment decided so far.
	starts []int64
	// spare has, for each block of spare memory in turn, the first segment in which it is free.
	spare     []int64
	nextSpare int
}

// needsOf looks for a segment's groups, and fetches the piece lists of those that it does not find.
func (p *planner) needsOf(ctx context.Context, s *segment, buffer *[]byte) ([]need, error) {
	var groups []need
	var lists []extent
	var sightings [][]sighting
	block, data, list := s.start, int64(0), int64(0)
	for _, r := range s.runs {
		if r.kind == runStored {
			g := need{block: block, step: step{
				from: p.target + place(block), count: int32(r.count), offset: int32(data), size: int32(r.dataSize),
			}}
			switch {
			case p.installed[s.start]:
			case s.listSize == 0 || len(p.sorted) == 0:
				return nil, nil
			default:
				g.from = p.findGroup(r, block, s.start)
			}
			var seen []sighting
			if g.from == nowhere && p.landmarks != nil {
				var isWhole bool
				if seen, isWhole = p.sight(r, block, buffer); isWhole && block*blockSize+seen[0].shift >= 0 {
					g.takeFrom(seen[0])
				}
			}
			wanted := extent{start: list}
			if g.from == nowhere && r.count > 1 {
				wanted.count = r.listSize
			} else if g.from == nowhere {
				g.hints = []hint{r.first}
			}
			groups, lists, sightings = append(groups, g), append(lists, wanted), append(sightings, seen)
			data, list = data+r.dataSize, list+r.listSize
		}
		block += r.count
	}

	content := make([]byte, s.listSize)
	var requests []request
	for _, e := range lists {
		requests = append(requests, request{content[e.start:][:e.count], p.dataOffset + s.offset + e.start})
		p.listBytes.Add(e.count)
	}
	if err := fetchAll(ctx, p.ranges, requests); err != nil {
		return nil, err
	}
	needs := []need{}
	for i, g := range groups {
		for _, piece := range splitGroup(g, content[lists[i].start:][:lists[i].count]) {
			piece.takeIfSighted(sightings[i], g.block)
			needs = append(needs, piece)
		}
	}
	return needs, nil
}

// splitGroup returns a group's pieces. Nothing vouches for the list yet, so one
// that does not add up leaves the group to be fetched whole.
func splitGroup(g need, list []byte) []need {
	var pieces []need
	c, left, block := cursor{rest: list}, g.step, g.block
	for len(c.rest) > 0 && c.err == nil {
		count := c.number("a piece's length", min(int64(left.count), zblock.MaxContent/blockSize))
		piece := need{step{nowhere, int32(count), 0, left.offset, int32(c.number("a piece's size", int64(left.size)))}, block, make([]hint, count)}
		c.require(count > 0, "a piece is empty")
		for i := range piece.hints {
			c.bytes(piece.hints[i][:])
		}
		left.count, left.offset, left.size = left.count-piece.count, left.offset+piece.size, left.size-piece.size
		pieces, block = append(pieces, piece), block+count
	}
	if c.err != nil || left.count != 0 || left.size != 0 {
		return []need{g}
	}
	return pieces
}

// decide turns a segment's needs into steps. It sees the segments in order.
func (p *planner) decide(s *segment, needs []need) {
	p.starts = append(p.starts, s.start)
	p.Reuse += s.blocksOf(runBase) * blockSize
	if needs == nil {
		p.Fetch += s.dataSize
		return
	}
	var steps []step
	for _, n := range needs {
		if n.hints == nil {
			steps = append(steps, n.step)
		} else {
			steps = append(steps, p.locate(n, s.start)...)
		}
	}
	steps = mergeSteps(steps)
	for _, st := range steps {
		if st.from == nowhere {
			p.Fetch += int64(st.size)
			continue
		}
		p.Reuse += int64(st.count) * blockSize
		for at := st.from; at < st.from+place(st.count) && !p.survives(at, s.start); at++ {
			p.stock.expect(at)
		}
	}
	p.steps[s.start] = steps
}

// locate returns a step for each block of a piece that the stock has all of, or one that fetches it.
func (p *planner) locate(piece need, start int64) []step {
	steps := make([]step, len(piece.hints))
	for i, h := range piece.hints {
		steps[i] = step{from: p.findBlock(h, piece.block+int64(i)), count: 1, offset: piece.offset}
		if steps[i].from == nowhere {
			return []step{piece.step}
		}
	}
	for _, st := range steps {
		if !p.survives(st.from, start) && !p.reserveSpare(int64(st.from-p.target)) {
			return []step{piece.step}
		}
	}
	steps[0].size = piece.size
	return steps
}

// reserveSpare finds memory for a block of the target, from its being overwritten until the current segment.
func (p *planner) reserveSpare(block int64) bool {
	overwrittenIn := int64(sort.Search(len(p.starts), func(i int) bool { return p.starts[i] > block }) - 1)
	if len(p.spare) == 0 || p.spare[p.nextSpare] > overwrittenIn {
		return false
	}
	p.spare[p.nextSpare], p.nextSpare = int64(len(p.starts)-1), (p.nextSpare+1)%len(p.spare)
	return true
}

// mergeSteps joins neighbours.
func mergeSteps(steps []step) []step {
	merged := []step{}
	for _, st := range steps {
		n := len(merged) - 1
		if n >= 0 && merged[n].goesOnWith(st) {
			merged[n].count, merged[n].size = merged[n].count+st.count, merged[n].size+st.size
		} else {
			merged = append(merged, st)
		}
	}
	return merged
}

func (st step) goesOnWith(next step) bool {
	if st.from == nowhere {
		return next.from == nowhere
	}
	return st.from+place(st.count) == next.from && st.skew == next.skew
}
