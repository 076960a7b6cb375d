package squashfs

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"
)

// absent stands for a table that the image lacks.
const absent = uint64(math.MaxUint64)

// A table is a series of compressed blocks of metadata.
type table struct {
	packer          packer
	stored, pending []byte
	// starts has where each block is in stored.
	starts []uint64
}

// ref is where the next byte goes: its block's start, and in the low 16 bits its offset in that.
func (t *table) ref() uint64 { return uint64(len(t.stored))<<16 | uint64(len(t.pending)) }

// add takes numbers of fixed sizes, and slices of those.
func (t *table) add(fields ...any) {
	t.pending = appendFields(t.pending, fields...)
	for len(t.pending) >= metadataBlockSize {
		t.store(metadataBlockSize)
	}
}

func appendFields(out []byte, fields ...any) []byte {
	for _, field := range fields {
		out, _ = binary.Append(out, le, field)
	}
	return out
}

func (t *table) store(size int) {
	packed, header := t.packer.pack(t.pending[:size], plainMetadata)
	t.starts = append(t.starts, uint64(len(t.stored)))
	t.stored, t.pending = appendFields(t.stored, uint16(header), packed), t.pending[size:]
}

// tables is all of an image's metadata.
type tables struct {
	inodes, folders, fragments, ids, attributes, attributeSets table

	idIndex  map[uint32]uint16
	setIndex map[string]uint32
}

func (t *tables) id(id uint32) uint16 {
	if _, known := t.idIndex[id]; !known {
		t.idIndex[id] = uint16(len(t.idIndex))
		t.ids.add(id)
	}
	return t.idIndex[id]
}

// attributeSet returns the number of a file's extended attributes, which files with the same ones share.
func (t *tables) attributeSet(attributes map[string]string) uint32 {
	if len(attributes) == 0 {
		return math.MaxUint32
	}
	var encoded []byte
	size := 0
	for _, name := range slices.Sorted(maps.Keys(attributes)) {
		namespace, value := namespaceOf(name), attributes[name]
		rest := name[len(namespaces[namespace]):]
		encoded = appendFields(encoded, uint16(namespace), uint16(len(rest)), []byte(rest), uint32(len(value)), []byte(value))
		size += len(name) + 1 + len(value)
	}
	if _, known := t.setIndex[string(encoded)]; !known {
		t.setIndex[string(encoded)] = uint32(len(t.setIndex))
		t.attributeSets.add(t.attributes.ref(), uint32(len(attributes)), uint32(size))
		t.attributes.add(encoded)
	}
	return t.setIndex[string(encoded)]
}

// encodeTables returns the superblock, and the tables that follow the data at start. The kernel insists on their order.
func encodeTables(nodes []*node, units []*unit, p packer, start int64) (super, rest []byte) {
	empty := table{packer: p}
	t := &tables{empty, empty, empty, empty, empty, empty, map[uint32]uint16{}, map[string]uint32{}}
	var fragments uint32
	for _, u := range units {
		if u.isFragment {
			u.index = fragments
			fragments++
			t.fragments.add(u.start, u.blocks[0], uint32(0))
		}
	}
	for _, n := range nodes {
		t.addInode(n)
	}
	here := func() uint64 { return uint64(start) + uint64(len(rest)) }
	put := func(part *table) (at uint64) {
		if len(part.pending) > 0 {
			part.store(len(part.pending))
		}
		at, rest = here(), append(rest, part.stored...)
		return at
	}
	// putIndexed follows a table with a header and the places of its blocks, and returns where those are.
	putIndexed := func(part *table, header ...any) (at uint64) {
		first := put(part)
		at, rest = here(), appendFields(rest, header...)
		for _, block := range part.starts {
			rest = le.AppendUint64(rest, first+block)
		}
		return at
	}
	const hasDuplicates, noAttributes = 0x40, 0x200
	inodes, folders, fragmentIndex, idIndex := put(&t.inodes), put(&t.folders), putIndexed(&t.fragments), putIndexed(&t.ids)
	flags, attributeIndex := uint16(hasDuplicates|noAttributes), absent
	if len(t.setIndex) > 0 {
		flags, attributeIndex = hasDuplicates, putIndexed(&t.attributeSets, put(&t.attributes), uint64(len(t.setIndex)))
	}
	return appendFields(nil, []byte(magic), uint32(len(nodes)), uint32(0), uint32(blockSize), fragments, p.method, uint16(blockLog), flags,
		uint16(len(t.idIndex)), uint16(4), uint16(0), nodes[len(nodes)-1].ref, here(), idIndex, attributeIndex, inodes, folders, fragmentIndex, absent), rest
}
