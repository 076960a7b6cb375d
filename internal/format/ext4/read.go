package ext4

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

type reader struct {
	fstree.Source
	super     Superblock
	blockSize int64
}

// Open reads any ext2, ext3 or ext4.
func Open(image fstree.Source) *fstree.FS {
	e := reader{Source: image, super: image.Read(superStart, superSize)}
	e.blockSize = e.super.BlockSize()
	return &fstree.FS{Root: 2, Node: e.node}
}

func (e reader) block(number int64) []byte { return e.Read(number*e.blockSize, e.blockSize) }

func (e reader) inodeTable(group int64) int64 {
	incompat, size := fstree.U32(e.super, atIncompat), int64(32)
	if incompat&wide != 0 {
		size = fstree.U16(e.super, atDescriptorSize)
	}
	perBlock, firstBlock := e.blockSize/size, fstree.U32(e.super, atFirstBlock)
	block := firstBlock + 1 + group/perBlock
	if first := group / perBlock * perBlock; incompat&metaBG != 0 && first > 0 && group/perBlock >= fstree.U32(e.super, atFirstMetaGroup) {
		// A power of two is no power of 3, 5 or 7, so with sparse_super this group has no superblock.
		block = firstBlock + first*fstree.U32(e.super, atBlocksPerGroup)
		if fstree.U32(e.super, atReadOnlyCompat)&sparseSuper == 0 {
			block++
		}
	}
	descriptor := e.Read(block*e.blockSize+group%perBlock*size, size)
	if size > 32 {
		return fstree.U32(descriptor, 8) | fstree.U32(descriptor, 0x28)<<32
	}
	return fstree.U32(descriptor, 8)
}

func (e reader) inode(number uint64) []byte {
	index, perGroup, inodeSize := int64(number-1), fstree.U32(e.super, atInodesPerGroup), max(128, fstree.U16(e.super, atInodeSize))
	return e.Read(e.inodeTable(index/perGroup)*e.blockSize+index%perGroup*inodeSize, inodeSize)
}

func (e reader) node(number uint64) fstree.Node {
	inode := e.inode(number)
	kind, flags := le.Uint16(inode)&unix.S_IFMT, fstree.U32(inode, atInodeFlags)
	size, blocks := fstree.U32(inode, atSize)|fstree.U32(inode, atSizeHigh)<<32, inode[atMap:][:mapSize]

	var pieces func(visit func(offset int64, data []byte))
	if flags&usesExtents != 0 && flags&isInline == 0 && (kind != unix.S_IFLNK || size >= int64(len(blocks))) {
		pieces = func(visit func(offset int64, data []byte)) {
			budget := 1 << 16
			e.walkExtents(blocks, &budget, func(x extent) {
				offset := x.logical * e.blockSize
				e.ReadPieces(x.start*e.blockSize, min(x.count*e.blockSize, size-offset), offset, visit)
			}, func(int64) {})
		}
	}
	owner := func() fstree.Owner {
		return fstree.Owner{
			UID: fstree.U16(inode, atUID) | fstree.U16(inode, atUIDHigh)<<16,
			GID: fstree.U16(inode, atGID) | fstree.U16(inode, atGIDHigh)<<16, Permissions: fstree.U16(inode, 0) & 0o7777,
		}
	}
	content := func() []byte {
		if pieces != nil {
			return fstree.Join(size, pieces)
		}
		data := fstree.Allocate(size)
		switch {
		case flags&isInline != 0:
			copy(data, slices.Concat(blocks, inlineRest(inode)))
		case kind == unix.S_IFLNK && size < int64(len(blocks)):
			copy(data, blocks)
		default:
			rest := data
			for i := range 15 {
				rest = e.readIndirect(rest, fstree.U32(blocks, 4*i), max(0, i-11))
			}
		}
		return data
	}
	return fstree.Node{Kind: kind, Size: size, Owner: owner, Content: content, Pieces: pieces, Entries: func() map[string]uint64 {
		data := content()
		if flags&isInline != 0 {
			data = data[4:] // The parent's number.
		}
		entries := map[string]uint64{}
		for ; len(data) > 0; data = data[fstree.U16(data, 4):] {
			fstree.Require(fstree.U16(data, 4) >= 8, "a directory is malformed")
			if number := fstree.U32(data, 0); number != 0 {
				entries[string(data[8:8+int(data[6])])] = uint64(number)
			}
		}
		return entries
	}}
}

// walkExtents visits the extents that have been written, and the blocks of their tree. The budget of nodes ends a tree that loops.
func (e reader) walkExtents(tree []byte, budget *int, visit func(extent), visitNode func(block int64)) {
	const unwritten = 32768
	*budget--
	fstree.Require(fstree.U16(tree, 0) == extentMagic && *budget > 0, "an extent tree is malformed")
	for i := range int(fstree.U16(tree, 2)) {
		entry := tree[12+12*i:]
		if fstree.U16(tree, 6) > 0 {
			block := fstree.U32(entry, 4) | fstree.U16(entry, 8)<<32
			child := e.block(block)
			fstree.Require(fstree.U16(child, 6) == fstree.U16(tree, 6)-1, "an extent tree is malformed")
			e.walkExtents(child, budget, visit, visitNode)
			visitNode(block)
		} else if count := fstree.U16(entry, 4); count <= unwritten {
			visit(extent{fstree.U32(entry, 0), count, fstree.U32(entry, 8) | fstree.U16(entry, 6)<<32})
		}
	}
}

// readIndirect fills data from an ext2 block map, and returns what is left to fill.
func (e reader) readIndirect(data []byte, number int64, depth int) []byte {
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
		data = e.readIndirect(data, fstree.U32(block, at), depth-1)
	}
	return data
}

// inlineRest returns the attribute system.data, where inline data continues.
func inlineRest(inode []byte) []byte {
	const systemNamespace = 7
	table := inode[128+fstree.U16(inode, atExtraSize)+4:]
	for entry := table; fstree.U32(entry, 0) != 0; entry = entry[(16+int(entry[0])+3)&^3:] {
		if entry[1] == systemNamespace && string(entry[16:16+int(entry[0])]) == "data" {
			return table[fstree.U16(entry, 2):][:fstree.U32(entry, 8)]
		}
	}
	return nil
}
