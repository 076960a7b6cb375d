package bundle

import (
	"hash/maphash"

	"github.com/twinboot/twinboot/images/verity"
)

// firstPlaces finds the first block of an image that has a leaf. It takes 6 bytes a block, where a map would take about 80.
type firstPlaces struct {
	leaves []verity.Hash
	// slots is a hash table of block numbers, each plus one.
	slots []uint32
	seed  maphash.Seed
	known int
}

// newFirstPlaces knows the first count blocks. It takes the image's slots.
func newFirstPlaces(image *hashedImage, count int) *firstPlaces {
	f := &firstPlaces{leaves: image.leaves, slots: image.slots, seed: maphash.MakeSeed()}
	f.learnUpTo(count)
	return f
}

func (f *firstPlaces) learnUpTo(count int) {
	for ; f.known < count; f.known++ {
		if slot := f.slotOf(f.leaves[f.known]); *slot == 0 {
			*slot = uint32(f.known + 1)
		}
	}
}

func (f *firstPlaces) find(leaf verity.Hash) (block int64, found bool) {
	slot := *f.slotOf(leaf)
	return int64(slot) - 1, slot != 0
}

// slotOf returns the slot that has the leaf, or the free one that it would get.
func (f *firstPlaces) slotOf(leaf verity.Hash) *uint32 {
	for i := maphash.Comparable(f.seed, leaf) % uint64(len(f.slots)); ; i = (i + 1) % uint64(len(f.slots)) {
		if f.slots[i] == 0 || f.leaves[f.slots[i]-1] == leaf {
			return &f.slots[i]
		}
	}
}
