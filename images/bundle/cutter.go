package bundle

import (
	"crypto/sha256"
	"slices"

	"github.com/twinboot/twinboot/images/verity"
)

// A cutter divides an image into segments, and decides where each block comes from.
type cutter struct {
	image, base *hashedImage
	// A segment is full when its blocks weigh capacity. A stored block of a delta
	// weighs more than others, which leaves room for its context.
	capacity, storedWeight int64
	position               int64
	// earlier and inBase map each block of the finished segments, and of the base, to its first place.
	earlier, inBase *firstPlaces
	// noRepeats is for an image that a device cannot read back.
	noRepeats bool
	// patches lets windows that are the same in the base be segments of their own.
	patches bool
}

// newCutter takes a base only for a delta.
func newCutter(image, base *hashedImage, window int64) *cutter {
	c := &cutter{image: image, base: base, capacity: window / blockSize, storedWeight: 1, earlier: newFirstPlaces(image, 0)}
	if base != nil {
		c.storedWeight = min(3, c.capacity)
		c.inBase = newFirstPlaces(base, len(base.leaves))
	}
	return c
}

// next fills in the runs and the content hash of s. It returns false at the end of the image.
func (c *cutter) next(s *segment) bool {
	*s = segment{start: c.position}
	leaves, sum := c.image.leaves, sha256.New()
	if end := c.unchangedUpTo(); end > c.position {
		s.isUnchanged, s.end, c.position = true, end, end
		return true
	}
	for weight := int64(0); c.position < int64(len(leaves)) && c.unchangedUpTo() == 0; c.position++ {
		r := c.classify(leaves[c.position])
		weight += [...]int64{runZero: 0, runStored: c.storedWeight, runRepeat: 1, runBase: 1}[r.kind]
		if weight > c.capacity {
			break
		}
		sum.Write(leaves[c.position][:])
		c.place(s, r, leaves[c.position])
	}
	s.end, s.contentHash = c.position, verity.Hash(sum.Sum(nil))
	c.earlier.learnUpTo(int(c.position))
	return len(s.runs) > 0
}

// unchangedUpTo returns the end of the window that starts here, if the base has that in the same place, and else 0.
// Zeros are left to zero runs, which a device need not read.
func (c *cutter) unchangedUpTo() int64 {
	end := min(c.position+c.capacity, int64(len(c.image.leaves)))
	if !c.patches || c.position%c.capacity != 0 || end > int64(len(c.base.leaves)) {
		return 0
	}
	window := c.image.leaves[c.position:end]
	if !slices.Equal(window, c.base.leaves[c.position:end]) || !slices.ContainsFunc(window, func(leaf verity.Hash) bool { return leaf != verity.ZeroLeaf() }) {
		return 0
	}
	return end
}

func (c *cutter) classify(leaf verity.Hash) run {
	if leaf == verity.ZeroLeaf() {
		return run{kind: runZero, count: 1}
	}
	if c.base != nil {
		if c.position < int64(len(c.base.leaves)) && c.base.leaves[c.position] == leaf {
			return run{kind: runBase, count: 1, source: c.position}
		}
		if source, ok := c.inBase.find(leaf); ok {
			return run{kind: runBase, count: 1, source: source}
		}
	}
	if source, ok := c.earlier.find(leaf); ok && !c.noRepeats {
		return run{kind: runRepeat, count: 1, source: source}
	}
	return run{kind: runStored, count: 1}
}

// place extends the last run with the block if it can, and else starts a run.
func (c *cutter) place(s *segment, next run, leaf verity.Hash) {
	if n := len(s.runs); n > 0 && s.runs[n-1].kind == next.kind {
		last, continues := &s.runs[n-1], true
		following := last.source + last.count
		switch next.kind {
		case runRepeat:
			continues = following < s.start && c.image.leaves[following] == leaf
		case runBase:
			continues = following < int64(len(c.base.leaves)) && c.base.leaves[following] == leaf
		}
		if continues {
			last.count++
			return
		}
	}
	s.runs = append(s.runs, next)
}
