package squashfs

import (
	"cmp"
	"slices"
)

// mostSlack is the share by which gaps may lengthen the data. What lies beyond that moves into them.
const mostSlack = 0.12

type gap struct{ start, size int64 }

// place gives each unit its start, and returns where the data ends. Those that are kept come first in units, by place.
// New ones go into the gaps, largest first, since what stays of a gap has to be written with zeros.
func place(units []*unit) (end int64) {
	var total int64
	for _, u := range units {
		total += u.storedSize()
	}
	limit := superSize + total + int64(float64(total)*mostSlack)
	var gaps []gap
	var loose []*unit
	end = superSize
	for _, u := range units {
		switch size := u.storedSize(); {
		case size == 0:
			u.start = superSize
		case !u.isKept || u.sourceStart+size > limit:
			loose = append(loose, u)
		default:
			gaps = append(gaps, gap{end, u.sourceStart - end})
			u.start, end = u.sourceStart, u.sourceStart+size
		}
	}
	bySize := func(a, b gap) int { return cmp.Or(cmp.Compare(a.size, b.size), cmp.Compare(a.start, b.start)) }
	slices.SortFunc(gaps, bySize)
	largestFirst := slices.Clone(loose)
	slices.SortStableFunc(largestFirst, func(a, b *unit) int { return cmp.Compare(b.storedSize(), a.storedSize()) })
	for _, u := range largestFirst {
		size := u.storedSize()
		if i, _ := slices.BinarySearchFunc(gaps, gap{size: size}, bySize); i < len(gaps) {
			rest := gap{gaps[i].start + size, gaps[i].size - size}
			u.start = gaps[i].start
			gaps = slices.Delete(gaps, i, i+1)
			at, _ := slices.BinarySearchFunc(gaps, rest, bySize)
			gaps = slices.Insert(gaps, at, rest)
		}
	}
	for _, u := range loose {
		if u.start == 0 {
			u.start, end = end, end+u.storedSize()
		}
	}
	return end
}
