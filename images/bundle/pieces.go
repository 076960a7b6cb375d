package bundle

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/format/zblock"
)

// Small pieces let a device fetch little that it already has. Large ones compress better.
const (
	pieceBlocks = 4
	groupBlocks = 16
	// No device has any of a fresh piece, so it may be large.
	freshPieceBlocks = zblock.MaxContent / blockSize
)

// A predecessor is the image that most devices will have.
type predecessor struct{ *firstPlaces }

func newPredecessor(image *hashedImage) *predecessor {
	return &predecessor{newFirstPlaces(image, len(image.leaves))}
}

// lacks reports whether a block is fresh. Without a predecessor none is.
func (p *predecessor) lacks(leaf verity.Hash) bool {
	if p == nil {
		return false
	}
	_, has := p.find(leaf)
	return !has
}

// storedExtents returns the blocks of the segment's stored runs.
func (s *segment) storedExtents() (extents []extent) {
	block := s.start
	for _, r := range s.runs {
		if r.kind == runStored {
			extents = append(extents, extent{block, r.count})
		}
		block += r.count
	}
	return extents
}

// fillers returns bytes to stand in for the blocks that are not fresh, the rarest in the fresh ones first.
// Fresh pieces then match only each other, and a device need not read the blocks that it leaves in place.
// There are none unless it would leave some.
func (p *packer) fillers() []byte {
	var counts [256]int
	var fresh, inPlace, moved int
	rest := p.content
	for _, e := range p.storedExtents() {
		for block := e.start; block < e.start+e.count && p.previous != nil; block, rest = block+1, rest[blockSize:] {
			switch leaf := p.image.leaves[block]; {
			case p.previous.lacks(leaf):
				fresh++
				for _, c := range rest[:blockSize] {
					counts[c]++
				}
			case block < int64(len(p.previous.leaves)) && p.previous.leaves[block] == leaf:
				inPlace++
			default:
				moved++
			}
		}
	}
	if fresh == 0 || inPlace <= moved {
		return nil
	}
	all := make([]byte, len(counts))
	for i := range all {
		all[i] = byte(i)
	}
	slices.SortStableFunc(all, func(a, b byte) int { return counts[a] - counts[b] })
	return all[:4]
}

// packGroups turns the segment's stored runs into groups of pieces.
func (p *packer) packGroups() (err error) {
	if p.content, err = p.appendStored(p.content[:0]); err != nil {
		return err
	}
	runs := p.runs
	// A match may yet reach into the filler, which the self-test shows.
	for _, filler := range p.fillers() {
		if p.freshEncoder == nil {
			if p.freshEncoder, err = p.newEncoder(); err != nil {
				return err
			}
		}
		p.freshEncoder.Reset()
		if p.packRuns(runs, bytes.Repeat([]byte{filler}, pieceBlocks*blockSize)) == nil {
			return nil
		}
	}
	return p.packRuns(runs, nil)
}

func (p *packer) packRuns(runs []run, filler []byte) error {
	p.restart()
	p.runs, p.anchors = nil, p.anchors[:0]
	content, block := p.content, p.start
	for _, r := range runs {
		if r.kind != runStored {
			p.runs = append(p.runs, r)
		} else if err := p.packRun(content[:r.count*blockSize], p.image.leaves[block:], filler); err != nil {
			return err
		} else {
			content = content[r.count*blockSize:]
		}
		block += r.count
	}
	if first := slices.IndexFunc(p.runs, func(r run) bool { return r.kind == runStored }); first >= 0 {
		p.stored = slices.Insert(p.stored, int(p.runs[first].listSize), p.anchors...)
		p.runs[first].listSize += int64(len(p.anchors))
	}
	return p.selfTest()
}

func (p *packer) packRun(content []byte, leaves []verity.Hash, filler []byte) error {
	for len(content) > 0 {
		var hints []hint
		listStart, dataStart, isFresh := len(p.stored), len(p.data), p.previous.lacks(leaves[0])
		whole, carriesAnchors := content, p.isAnchored && listStart == 0
		for len(content) > 0 && len(hints) < groupBlocks && p.previous.lacks(leaves[0]) == isFresh {
			count := min(freshPieceBlocks, len(content)/blockSize)
			if carriesAnchors || p.isAnchored && looksRandom(content[:blockSize]) {
				count = 1
			} else if !isFresh {
				count = pieceLength(content)
			}
			if other := slices.IndexFunc(leaves[:count], func(leaf verity.Hash) bool { return p.previous.lacks(leaf) != isFresh }); other >= 0 {
				count = other
			}
			size, err := p.packPiece(content[:count*blockSize], isFresh, filler)
			if err != nil {
				return err
			}
			p.stored = binary.AppendUvarint(binary.AppendUvarint(p.stored, uint64(count)), uint64(size))
			for _, leaf := range leaves[:count] {
				hints = append(hints, hintOf(leaf))
				p.stored = append(p.stored, leaf[:hintSize]...)
			}
			content, leaves = content[count*blockSize:], leaves[count:]
			if carriesAnchors {
				break
			}
		}
		if p.isAnchored {
			p.anchors = appendAnchors(p.anchors, whole[:len(hints)*blockSize])
		}
		p.runs = append(p.runs, run{kind: runStored, count: int64(len(hints)), group: group{
			first: hints[0], check: groupCheck(hints),
			listSize: int64(len(p.stored) - listStart), dataSize: int64(len(p.data) - dataStart),
		}})
	}
	return nil
}

func (p *packer) packPiece(content []byte, isFresh bool, filler []byte) (size int, err error) {
	start := len(p.data)
	p.data, err = p.encoder.Append(p.data, content)
	switch {
	case err == nil && p.isAnchored && len(p.data)-start > len(content)*15/16:
		// For so small a gain, a device is not made to read the blocks that this may match.
		p.data = append(zblock.AppendRawHeader(p.data[:start], len(content)), content...)
	case err != nil || filler == nil:
	case isFresh:
		p.data, err = p.freshEncoder.Append(p.data[:start], content)
	default:
		_, err = p.freshEncoder.Append(nil, filler[:len(content)])
	}
	if err != nil {
		return 0, err
	}
	// This is the frame of a device that has about half of the pieces.
	if piece := p.data[start:]; len(piece)%2 == 0 {
		p.alt = append(p.alt, piece...)
	} else {
		p.alt = append(zblock.AppendRawHeader(p.alt, len(content)), content...)
	}
	return len(p.data) - start, nil
}

// pieceLength ends a piece where a file seems to end, so that a change to one
// file or directory does not spoil its neighbours' pieces.
func pieceLength(content []byte) int {
	limit := min(pieceBlocks, len(content)/blockSize)
	for n := 1; n < limit; n++ {
		before, after := content[(n-1)*blockSize:n*blockSize], content[n*blockSize:(n+1)*blockSize]
		if bytes.HasSuffix(before, zeros[:64]) || isExt4Directory(before) || isExt4Directory(after) {
			return n
		}
	}
	return limit
}

// isExt4Directory spots the checksum that ends a directory block. It depends on
// the file system's UUID, so such blocks change in every build.
func isExt4Directory(block []byte) bool {
	return bytes.HasPrefix(block[blockSize-12:], []byte{0, 0, 0, 0, 12, 0, 0, 0xde})
}
