package bundle

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/pipeline"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

const (
	// mostLandmarks bounds the memory, at 3 MiB. It is enough for 2 GiB that have moved.
	mostLandmarks = 128 << 10
	// searchWorth is how many bytes a device will read, for the chance to fetch one less.
	searchWorth = 256
	// mostAlike keeps content that repeats itself from slowing the search.
	mostAlike = 8
	// mostShifts is how many are tried for a group, and neighbourhood how far from it their landmarks may be.
	mostShifts    = 4
	neighbourhood = 2 * spanBlocks * blockSize
	// A shift is a region's if leastRegionVotes of the landmarks within that distance have it.
	region           = 1 << 20
	leastRegionVotes = 16
)

// A landmark is an anchor of a group that the stock lacks as whole blocks.
type landmark struct {
	// at is where it ends in the image. The running image has it shift bytes later, if it isFound.
	at, shift int64
	sum       uint32
	isFound   bool
}

// findLandmarks looks for what has moved by other than whole blocks, in the parts of the running image that are of no use as they are.
// It keeps those that it finds, in order.
func (p *planner) findLandmarks(ctx context.Context, segments *indexReader, progress func(done, total int64)) error {
	running := p.stock.Running
	if running == nil {
		return nil
	}
	all, isUsed, err := p.fetchLandmarks(ctx, segments)
	if err != nil || len(all) == 0 {
		return err
	}
	var unused []extent
	var size int64
	_ = eachStretch(int64(p.target), func(i int64) bool { return !isUsed[i] && p.hints[i] != zeroHint }, func(start, end int64) error {
		unused, size = append(unused, extent{start, end - start}), size+end-start
		return nil
	})
	if int64(len(all))*spanBlocks*searchWorth < size {
		return nil
	}
	search(ctx, all, running, unused, progress)
	p.landmarks = slices.DeleteFunc(all, func(l landmark) bool { return !l.isFound })
	return context.Cause(ctx)
}

// fetchLandmarks also tells, for each block of the running image, whether the new one has it as it is.
func (p *planner) fetchLandmarks(ctx context.Context, segments *indexReader) (all []landmark, isUsed []bool, _ error) {
	type item struct {
		segment
		missing []landmark
		used    []extent
	}
	isUsed = make([]bool, p.target)
	isFull := errors.New("enough")
	err := pipeline.Run(ctx, pipeline.Items(listsAhead, func() *item { return new(item) }), pipeline.Stages[*item]{
		Next: func(it *item) (bool, error) { return segments.next(&it.segment) },
		Work: func(it *item) (err error) {
			it.missing, it.used, err = p.landmarksOf(ctx, &it.segment)
			return err
		},
		Commit: func(it *item) error {
			if len(all)+len(it.missing) > mostLandmarks {
				return isFull
			}
			all = append(all, it.missing...)
			for _, e := range it.used {
				for block := e.start; block < min(e.start+e.count, int64(p.target)); block++ {
					isUsed[block] = true
				}
			}
			return nil
		},
	})
	if errors.Is(err, isFull) {
		err = nil
	}
	return all, isUsed, err
}

// landmarksOf also returns where the running image has the groups that are not missing.
func (p *planner) landmarksOf(ctx context.Context, s *segment) (missing []landmark, used []extent, _ error) {
	place := s.anchorTable()
	if place.count == 0 {
		return nil, nil, nil
	}
	var entries []int64
	block, entry := s.start, int64(0)
	for _, r := range s.runs {
		if r.kind == runStored {
			isMissing := !p.installed[s.start] && p.findGroup(r, block, s.start) == nowhere
			if places := p.find(r.first); !isMissing && len(places) > 0 {
				used = append(used, extent{int64(places[0]), r.count})
			}
			for span := range spansIn(r.count) {
				if isMissing {
					missing, entries = append(missing, landmark{at: (block + span*spanBlocks) * blockSize}), append(entries, entry)
				}
				entry += anchorSize
			}
		}
		block += r.count
	}
	if missing == nil {
		return nil, used, nil
	}
	table := make([]byte, entries[len(entries)-1]+anchorSize-entries[0])
	p.listBytes.Add(int64(len(table)))
	err := fetchAll(ctx, p.ranges, []request{{table, p.dataOffset + s.offset + place.start + entries[0]}})
	for i, entry := range entries {
		fields := table[entry-entries[0]:]
		// Nothing vouches for the table, and the landmarks must stay in order.
		missing[i].at += min(int64(binary.LittleEndian.Uint16(fields)), spanBlocks*blockSize)
		missing[i].sum = binary.LittleEndian.Uint32(fields[2:])
	}
	return missing, used, err
}

// search reads parts of the image once. What cannot be read is simply not found.
func search(ctx context.Context, all []landmark, image *io.SectionReader, parts []extent, progress func(done, total int64)) {
	bySum := make([]int32, len(all))
	for i := range bySum {
		bySum[i] = int32(i)
	}
	slices.SortFunc(bySum, func(a, b int32) int { return cmp.Or(cmp.Compare(all[a].sum, all[b].sum), cmp.Compare(a, b)) })
	note := func(sum uint32, at int64) {
		first, _ := slices.BinarySearchFunc(bySum, sum, func(i int32, sum uint32) int { return cmp.Compare(all[i].sum, sum) })
		for _, i := range bySum[first:min(first+mostAlike, len(bySum))] {
			// Of several places, the one that has moved with its neighbour is the likeliest.
			l := &all[i]
			if l.sum == sum && (!l.isFound || i > 0 && all[i-1].isFound && all[i-1].shift == at-l.at) {
				l.shift, l.isFound = at-l.at, true
			}
		}
	}
	buffer := blockdev.Buffer(256 << 10)
	for _, part := range parts {
		var r roller
		end := (part.start + part.count) * blockSize
		for start := part.start * blockSize; start < end && ctx.Err() == nil; start += int64(len(buffer)) {
			size, _ := image.ReadAt(buffer[:min(int64(len(buffer)), end-start)], start)
			for done := 0; done < size; {
				taken, found := r.nextAnchor(buffer[done:size])
				done += taken
				if found {
					note(r.sum(), start+int64(done))
				}
			}
			progress(start+int64(size), image.Size())
		}
	}
}

// A sighting is what the running image has where a group would be, if that has moved by shift.
type sighting struct {
	shift int64
	// hints has one for each of the group's blocks. It is zero for one that lies outside the image.
	hints []hint
}

// sight returns the sightings of a group, those that most landmarks speak for first. It stops at one that is the whole group.
func (p *planner) sight(r run, block int64, buffer *[]byte) (seen []sighting, isWhole bool) {
	// A larger group is no writer's, and would only take memory.
	if r.count > 2*freshPieceBlocks {
		return nil, false
	}
	start, size := block*blockSize, r.count*blockSize
	for _, shift := range p.shiftsNear(start, start+size) {
		s := sighting{shift, make([]hint, r.count)}
		skipped := min(r.count, verity.Blocks(max(-start-shift, 0)))
		*buffer = slices.Grow((*buffer)[:0], int(size))[:size-skipped*blockSize]
		read, _ := p.stock.Running.ReadAt(*buffer, start+shift+skipped*blockSize)
		for i, leaf := range verity.AppendLeaves(nil, (*buffer)[:read&^(blockSize-1)]) {
			s.hints[skipped+int64(i)] = hintOf(leaf)
		}
		if groupCheck(s.hints) == r.check {
			return []sighting{s}, true
		}
		seen = append(seen, s)
	}
	return seen, false
}

// shiftsNear adds the shift of a whole region, since the landmarks in content that repeats itself mislead.
func (p *planner) shiftsNear(start, end int64) []int64 {
	shifts, _ := p.rankShifts(start-neighbourhood, end+neighbourhood)
	shifts = shifts[:min(len(shifts), mostShifts)]
	if wider, votes := p.rankShifts(start-region, end+region); votes >= leastRegionVotes && !slices.Contains(shifts, wider[0]) {
		return append(shifts, wider[0])
	}
	return shifts
}

// rankShifts returns those of the landmarks in a part of the image, the commonest first, and how many have that.
func (p *planner) rankShifts(start, end int64) (shifts []int64, most int) {
	first, _ := slices.BinarySearchFunc(p.landmarks, start, func(l landmark, at int64) int { return cmp.Compare(l.at, at) })
	votes := map[int64]int{}
	for _, l := range p.landmarks[first:] {
		if l.at > end {
			break
		}
		if votes[l.shift] == 0 {
			shifts = append(shifts, l.shift)
		}
		votes[l.shift]++
		most = max(most, votes[l.shift])
	}
	slices.SortStableFunc(shifts, func(a, b int64) int { return votes[b] - votes[a] })
	return shifts, most
}

// takeFrom has the need copied from where it has been sighted.
func (n *need) takeFrom(s sighting) {
	at := n.block*blockSize + s.shift
	n.from, n.skew, n.hints = place(at/blockSize), int32(at%blockSize), nil
}

// takeIfSighted is takeFrom for a piece of the group that starts at the block first.
func (n *need) takeIfSighted(seen []sighting, first int64) {
	for _, s := range seen {
		if len(n.hints) > 0 && !slices.Contains(n.hints, hint{}) && n.block*blockSize+s.shift >= 0 && slices.Equal(n.hints, s.hints[n.block-first:][:n.count]) {
			n.takeFrom(s)
		}
	}
}
