package bundle

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"slices"

	"github.com/twinboot/twinboot/images/verity"
)

// Stock is the data that a device has before an install. Either image may be nil.
type Stock struct {
	// Running is the booted slot's image.
	Running *io.SectionReader
	// Target is the slot about to be overwritten, which may hold part of the new image already.
	Target *io.SectionReader
	// RunningLeaves and TargetLeaves, if set, have the hash of each block of those, which then need no reading.
	RunningLeaves, TargetLeaves *io.SectionReader
	// Spare is the memory for blocks of Target that are overwritten before they are needed.
	Spare int64
}

// A place is a block of the stock. The target's blocks are numbered after the running image's.
type place int32

const nowhere place = -1

// An inventory finds blocks of the stock by their hints, in 12 bytes a block.
type inventory struct {
	hints []uint64
	// sorted has the places of the blocks that are not zeros, by hint and then by place.
	sorted []place
	// target is the place of the target's first block.
	target place
	// installed has the first block of each segment that the target holds already.
	installed map[int64]bool
}

func (h hint) number() uint64 {
	return uint64(binary.LittleEndian.Uint32(h[:])) | uint64(binary.LittleEndian.Uint16(h[4:]))<<32
}

var zeroHint = hintOf(verity.ZeroLeaf()).number()

func hintFrom(number uint64) hint { return hint(binary.LittleEndian.AppendUint64(nil, number)) }

// takeInventory hashes the stock, where it has no leaves. What cannot be read is simply not had.
func takeInventory(ctx context.Context, stock Stock, segments *indexReader, progress func(done, total int64)) (*inventory, error) {
	var total, done int64
	for _, image := range []*io.SectionReader{stock.Running, stock.Target} {
		if image != nil {
			total += image.Size()
		}
	}
	v := &inventory{hints: make([]uint64, 0, verity.Blocks(total)+1), installed: map[int64]bool{}}
	scan := func(image, stored *io.SectionReader, also func(verity.Hash)) {
		visit := func(leaves []verity.Hash) error {
			for _, leaf := range leaves {
				v.hints = append(v.hints, hintOf(leaf).number())
				also(leaf)
			}
			done += int64(len(leaves)) * blockSize
			progress(min(done, total), total)
			return nil
		}
		switch {
		case image == nil:
		case stored != nil:
			_ = eachStoredLeaf(stored, visit)
		default:
			_ = verity.Scan(ctx, image, image.Size(), visit)
		}
	}
	scan(stock.Running, stock.RunningLeaves, func(verity.Hash) {})
	v.target = place(len(v.hints))
	scan(stock.Target, stock.TargetLeaves, v.installedFinder(segments))
	v.sort()
	return v, context.Cause(ctx)
}

// installedFinder returns a function that takes the target's leaves in order.
func (v *inventory) installedFinder(segments *indexReader) func(verity.Hash) {
	var s segment
	var left int64
	var scratch verity.Hash
	sum := sha256.New()
	return func(leaf verity.Hash) {
		if left == 0 {
			if more, _ := segments.next(&s); !more {
				return
			}
			left = s.end - s.start
			sum.Reset()
		}
		scratch = leaf
		sum.Write(scratch[:])
		left--
		if left == 0 && verity.Hash(sum.Sum(nil)) == s.contentHash {
			v.installed[s.start] = true
		}
	}
}

func (v *inventory) sort() {
	used := 0
	for _, h := range v.hints {
		if h != zeroHint {
			used++
		}
	}
	v.sorted = make([]place, 0, used)
	for at, h := range v.hints {
		if h != zeroHint {
			v.sorted = append(v.sorted, place(at))
		}
	}
	slices.SortFunc(v.sorted, func(a, b place) int {
		if v.hints[a] != v.hints[b] {
			return cmp.Compare(v.hints[a], v.hints[b])
		}
		return cmp.Compare(a, b)
	})
}

// find returns the places of the blocks with a hint, in order.
func (v *inventory) find(h hint) []place {
	search := func(number uint64) int {
		i, _ := slices.BinarySearchFunc(v.sorted, number, func(p place, n uint64) int { return cmp.Compare(v.hints[p], n) })
		return i
	}
	return v.sorted[search(h.number()):search(h.number()+1)]
}

// survives reports whether a block is still there once the image is written up to start.
func (v *inventory) survives(p place, start int64) bool {
	return p < v.target || int64(p-v.target) >= start
}

// findBlock prefers the block's own place, then the running image, and then the part of the target that is overwritten last.
func (v *inventory) findBlock(h hint, block int64) place {
	switch own, places := v.target+place(block), v.find(h); {
	case int(own) < len(v.hints) && v.hints[own] == h.number():
		return own
	case len(places) == 0:
		return nowhere
	case places[0] < v.target:
		return places[0]
	default:
		return places[len(places)-1]
	}
}

// findGroup returns where all of a group lies in one piece, safe from writes before start. It prefers its own place, at block.
func (v *inventory) findGroup(r run, block, start int64) place {
	const mostCandidates = 8
	places, hints := v.find(r.first), make([]hint, r.count)
	for _, first := range append([]place{v.target + place(block)}, places[:min(len(places), mostCandidates)]...) {
		end := first + place(r.count)
		if int(end) > len(v.hints) || first < v.target && end > v.target || !v.survives(first, start) {
			continue
		}
		for i := range hints {
			hints[i] = hintFrom(v.hints[first+place(i)])
		}
		if groupCheck(hints) == r.check {
			return first
		}
	}
	return nowhere
}
