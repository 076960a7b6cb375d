package fsread

import (
	"slices"

	"golang.org/x/sys/unix"
)

type ext4 struct {
	source
	super     []byte
	blockSize int64
}

func openExt4(image source) *FS {
	e := ext4{source: image, super: image.read(1024, 1024)}
	e.blockSize = 1024 << u32(e.super, 0x18)
	return &FS{root: 2, node: e.node}
}

func (e ext4) block(number int64) []byte { return e.read(number*e.blockSize, e.blockSize) }

func (e ext4) inodeTable(group int64) int64 {
	const metaBG, wide, sparseSuper = 0x10, 0x80, 0x1
	incompat, size := u32(e.super, 0x60), int64(32)
	if incompat&wide != 0 {
		size = u16(e.super, 0xfe)
	}
	perBlock, firstBlock := e.blockSize/size, u32(e.super, 0x14)
	block := firstBlock + 1 + group/perBlock
	if first := group / perBlock * perBlock; incompat&metaBG != 0 && first > 0 && group/perBlock >= u32(e.super, 0x104) {
		// A power of two is no power of 3, 5 or 7, so with sparse_super this group has no superblock.
		block = firstBlock + first*u32(e.super, 0x20)
		if u32(e.super, 0x64)&sparseSuper == 0 {
			block++
		}
	}
	descriptor := e.read(block*e.blockSize+group%perBlock*size, size)
	if size > 32 {
		return u32(descriptor, 8) | u32(descriptor, 0x28)<<32
	}
	return u32(descriptor, 8)
}

func (e ext4) node(number uint64) node {
	const usesExtents, isInline = 0x80000, 0x10000000
	index, perGroup, inodeSize := int64(number-1), u32(e.super, 0x28), max(128, u16(e.super, 0x58))
	inode := e.read(e.inodeTable(index/perGroup)*e.blockSize+index%perGroup*inodeSize, inodeSize)
	kind, flags := le.Uint16(inode)&unix.S_IFMT, u32(inode, 0x20)
	size, blocks := u32(inode, 4)|u32(inode, 0x6c)<<32, inode[0x28:0x64]

	content := func() []byte {
		data := allocate(size)
		switch {
		case flags&isInline != 0:
			copy(data, slices.Concat(blocks, inlineRest(inode)))
		case kind == unix.S_IFLNK && size < int64(len(blocks)):
			copy(data, blocks)
		case flags&usesExtents != 0:
			budget := 1 << 16
			e.readExtents(data, blocks, &budget)
		default:
			rest := data
			for i := range 15 {
				rest = e.readIndirect(rest, u32(blocks, 4*i), max(0, i-11))
			}
		}
		return data
	}
	return node{kind: kind, content: content, entries: func() map[string]uint64 {
		data := content()
		if flags&isInline != 0 {
			data = data[4:] // The parent's number.
		}
		entries := map[string]uint64{}
		for ; len(data) > 0; data = data[u16(data, 4):] {
			require(u16(data, 4) >= 8, "a directory is malformed")
			if number := u32(data, 0); number != 0 {
				entries[string(data[8:8+int(data[6])])] = uint64(number)
			}
		}
		return entries
	}}
}

// readExtents walks an extent tree. The budget of nodes ends a tree that loops.
func (e ext4) readExtents(data, tree []byte, budget *int) {
	const unwritten = 32768
	*budget--
	require(u16(tree, 0) == 0xf30a && *budget > 0, "an extent tree is malformed")
	for i := range int(u16(tree, 2)) {
		entry := tree[12+12*i:]
		if u16(tree, 6) > 0 {
			child := e.block(u32(entry, 4) | u16(entry, 8)<<32)
			require(u16(child, 6) == u16(tree, 6)-1, "an extent tree is malformed")
			e.readExtents(data, child, budget)
			continue
		}
		start, count := u32(entry, 0)*e.blockSize, u16(entry, 4)
		if length := min(count*e.blockSize, int64(len(data))-start); count <= unwritten && length > 0 {
			copy(data[start:], e.read((u32(entry, 8)|u16(entry, 6)<<32)*e.blockSize, length))
		}
	}
}

// readIndirect fills data from an ext2 block map, and returns what is left to fill.
func (e ext4) readIndirect(data []byte, number int64, depth int) []byte {
	if len(data) == 0 {
		return nil
	}
	block := make([]byte, e.blockSize)
	if number != 0 {
		block = e.block(number)
	}
	if depth == 0 {
		return data[copy(data, block):]
	}
	for at := 0; at < len(block); at += 4 {
		data = e.readIndirect(data, u32(block, at), depth-1)
	}
	return data
}

// inlineRest returns the attribute system.data, where inline data continues.
func inlineRest(inode []byte) []byte {
	const systemNamespace = 7
	table := inode[128+u16(inode, 0x80)+4:]
	for entry := table; u32(entry, 0) != 0; entry = entry[(16+int(entry[0])+3)&^3:] {
		if entry[1] == systemNamespace && string(entry[16:16+int(entry[0])]) == "data" {
			return table[u16(entry, 2):][:u32(entry, 8)]
		}
	}
	return nil
}
