package squashfs

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

// A formerUnit is a unit of the former image, with the files that it holds, in order.
type formerUnit struct {
	unit
	files []placement
	// contents has, for each of those, the new image's, or nil. isFilled is true if the unit holds nothing else.
	contents []*content
	isFilled bool
}

// takeFromFormer keeps each unit of which every byte is still needed. So nothing of a deleted file remains.
func (d *data) takeFromFormer(ctx context.Context) (err error) {
	defer fstree.Catch(&err)
	former := open(fstree.Source{ReaderAt: d.Former})
	if fstree.U16(former.super, 20) != int64(d.packer.method) || former.blockSize() != blockSize {
		return errors.New("it has another compression or block size")
	}
	units, err := d.recogniseAll(ctx, former)
	if err != nil {
		return err
	}
	end := int64(superSize)
	for _, u := range units {
		isNeeded := u.isFilled && (u.sourceStart >= end || u.storedSize() == 0)
		for _, c := range u.contents {
			isNeeded = isNeeded && c != nil && c.unit == nil && (!c.staysPlain || u.isPlain())
			if c != nil {
				c.isOld = true
			}
		}
		if !isNeeded {
			continue
		}
		for i, c := range u.contents {
			c.unit, c.offset = &u.unit, u.files[i].fragmentOffset
		}
		u.source, u.isKept = d.Former, true
		d.units, end = append(d.units, &u.unit), max(end, u.sourceStart+u.storedSize())
	}
	return nil
}

// units lists them by place. It leaves out a large file that ends in a fragment, as mksquashfs can make one.
func (s squashfs) units() (all []*formerUnit) {
	large, fragments := map[[3]int64]placement{}, map[int64]map[int64]placement{}
	s.sawFile = func(p placement) {
		switch {
		case p.fragment == noFragment && p.size >= blockSize:
			p.fragmentOffset = 0
			// A file of holes shares its start with another.
			large[[3]int64{p.start, p.size, int64(slices.Max(p.blocks))}] = p
		case p.fragment != noFragment && p.blocks == nil && p.size > 0:
			if fragments[p.fragment] == nil {
				fragments[p.fragment] = map[int64]placement{}
			}
			fragments[p.fragment][p.fragmentOffset] = p
		}
	}
	s.tree().Nodes(func(fstree.Node) bool { return true })
	for _, p := range large {
		all = append(all, &formerUnit{unit: unit{blocks: p.blocks, sourceStart: p.start}, files: []placement{p}})
	}
	for index, files := range fragments {
		start, stored := s.fragmentAt(index)
		u := &formerUnit{unit: unit{blocks: []uint32{stored}, isFragment: true, sourceStart: start}}
		for _, offset := range slices.Sorted(maps.Keys(files)) {
			u.files = append(u.files, files[offset])
		}
		all = append(all, u)
	}
	slices.SortFunc(all, func(a, b *formerUnit) int {
		return cmp.Or(cmp.Compare(a.sourceStart, b.sourceStart), cmp.Compare(a.storedSize(), b.storedSize()), cmp.Compare(a.files[0].size, b.files[0].size))
	})
	return all
}

func (d *data) recogniseAll(ctx context.Context, image squashfs) ([]*formerUnit, error) {
	units := image.units()
	return units, eachAtOnce(ctx, len(units), func(i int) error {
		d.recognise(ctx, image, units[i])
		return context.Cause(ctx)
	})
}

// recognise unpacks a unit, and looks its files up among the new ones.
func (d *data) recognise(ctx context.Context, former squashfs, u *formerUnit) {
	u.isFilled = true
	if u.isFragment {
		block, end := former.dataBlock(u.sourceStart, u.blocks[0]), int64(0)
		for _, p := range u.files {
			u.contents = append(u.contents, d.byDigest[sha256.Sum256(block[p.fragmentOffset:][:p.size])])
			u.isFilled, end = u.isFilled && p.fragmentOffset == end, p.fragmentOffset+p.size
		}
		u.isFilled = u.isFilled && end == int64(len(block))
		return
	}
	sum, at, left := sha256.New(), u.sourceStart, u.files[0].size
	for _, stored := range u.blocks {
		if ctx.Err() != nil {
			return
		}
		block := former.dataBlock(at, stored)
		if stored == 0 {
			block = make([]byte, min(left, blockSize))
		}
		sum.Write(block)
		// Linux may refuse a block that is stored in more bytes than it unpacks to.
		size := int64(stored &^ plainData)
		u.isFilled = u.isFilled && int64(len(block)) == min(left, blockSize) && size <= int64(len(block))
		at, left = at+size, left-blockSize
	}
	u.contents = []*content{d.byDigest[digest(sum.Sum(nil))]}
}
