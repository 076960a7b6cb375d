package bundle

import (
	"crypto/sha256"

	"github.com/twinboot/twinboot/images/verity"
)

// A cutter divides an image into segments, and decides where each block comes from.
type cutter struct {
	image *hashedImage
	// capacity is how many blocks that are not zeros go into a segment.
	capacity int64
	position int64
	// earlier maps each block of the finished segments to its first place.
	earlier map[verity.Hash]int64
}

func newCutter(image *hashedImage, window int64) *cutter {
	return &cutter{image: image, capacity: window / blockSize, earlier: map[verity.Hash]int64{}}
}

// next fills in the runs and the content hash of s. It returns false at the end of the image.
func (c *cutter) next(s *segment) bool {
	*s = segment{start: c.position}
	leaves, sum := c.image.leaves, sha256.New()
	for held := int64(0); c.position < int64(len(leaves)); c.position++ {
		leaf := leaves[c.position]
		if leaf != verity.ZeroLeaf() {
			if held++; held > c.capacity {
				break
			}
		}
		sum.Write(leaf[:])
		c.place(s, leaf)
	}
	s.contentHash = verity.Hash(sum.Sum(nil))
	for block := s.start; block < c.position; block++ {
		if _, known := c.earlier[leaves[block]]; !known {
			c.earlier[leaves[block]] = block
		}
	}
	return len(s.runs) > 0
}

// place extends the last run with the block if it can, and else starts a run.
func (c *cutter) place(s *segment, leaf verity.Hash) {
	next := run{kind: runStored, count: 1}
	if leaf == verity.ZeroLeaf() {
		next.kind = runZero
	} else if source, ok := c.earlier[leaf]; ok {
		next.kind, next.source = runRepeat, source
	}
	if n := len(s.runs); n > 0 && s.runs[n-1].kind == next.kind {
		last := &s.runs[n-1]
		following := last.source + last.count
		if next.kind != runRepeat || following < s.start && c.image.leaves[following] == leaf {
			last.count++
			return
		}
	}
	s.runs = append(s.runs, next)
}
