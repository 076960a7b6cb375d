package fsread

import (
	"bytes"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

type erofs struct {
	fstree.Source
	blockSize, inodes int64
}

func openErofs(image fstree.Source) *fstree.FS {
	super := image.Read(1024, 128)
	e := erofs{Source: image, blockSize: 1 << super[12]}
	e.inodes = fstree.U32(super, 40) * e.blockSize
	return &fstree.FS{Root: uint64(fstree.U16(super, 14)), Node: e.node}
}

func (e erofs) node(number uint64) fstree.Node {
	const layoutPlain, layoutInline = 0, 2
	offset := e.inodes + int64(number)*32
	inode := e.Read(offset, 32)
	size, tail := fstree.U32(inode, 8), offset+32
	isExtended := inode[0]&1 != 0
	if isExtended {
		size, tail = fstree.U64(inode, 8), offset+64
	}
	owner := func() fstree.Owner {
		o := fstree.Owner{UID: fstree.U16(inode, 24), GID: fstree.U16(inode, 26), Permissions: fstree.U16(inode, 4) & 0o7777}
		if isExtended {
			o.UID, o.GID = fstree.U32(inode, 24), fstree.U32(inode, 28)
		}
		return o
	}
	if attributes := fstree.U16(inode, 2); attributes > 0 {
		tail += 8 + 4*attributes
	}
	pieces := func(visit func(offset int64, data []byte)) {
		layout, start := inode[0]>>1&7, fstree.U32(inode, 16)*e.blockSize
		// Directories and links are never compressed. Files under a block are only on request.
		fstree.Require(layout == layoutPlain || layout == layoutInline, "it is stored compressed or in chunks")
		whole := size
		if layout == layoutInline && size > 0 {
			whole = (size - 1) / e.blockSize * e.blockSize
		}
		e.ReadPieces(start, whole, 0, visit)
		e.ReadPieces(tail, size-whole, whole, visit)
	}
	content := func() []byte { return fstree.Join(size, pieces) }
	kind := le.Uint16(inode[4:]) & unix.S_IFMT
	return fstree.Node{Kind: kind, Size: size, Owner: owner, Content: content, Pieces: pieces, Entries: func() map[string]uint64 {
		const entrySize = 12
		entries := map[string]uint64{}
		for block := range slices.Chunk(content(), int(e.blockSize)) {
			end := int64(len(block))
			for at := int(fstree.U16(block, 8)) - entrySize; at >= 0; at -= entrySize {
				name, _, _ := bytes.Cut(block[fstree.U16(block, at+8):end], []byte{0})
				entries[string(name)], end = le.Uint64(block[at:]), fstree.U16(block, at+8)
			}
		}
		return entries
	}}
}
