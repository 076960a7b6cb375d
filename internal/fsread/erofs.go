package fsread

import (
	"bytes"
	"slices"

	"golang.org/x/sys/unix"
)

type erofs struct {
	source
	blockSize, inodes int64
}

func openErofs(image source) *FS {
	super := image.read(1024, 128)
	e := erofs{source: image, blockSize: 1 << super[12]}
	e.inodes = u32(super, 40) * e.blockSize
	return &FS{root: uint64(u16(super, 14)), node: e.node}
}

func (e erofs) node(number uint64) node {
	const layoutPlain, layoutInline = 0, 2
	offset := e.inodes + int64(number)*32
	inode := e.read(offset, 32)
	size, tail := u32(inode, 8), offset+32
	if extended := inode[0]&1 != 0; extended {
		size, tail = u64(inode, 8), offset+64
	}
	if attributes := u16(inode, 2); attributes > 0 {
		tail += 8 + 4*attributes
	}
	content := func() []byte {
		layout, start := inode[0]>>1&7, u32(inode, 16)*e.blockSize
		// Directories and links are never compressed. Files under a block are only on request.
		require(layout == layoutPlain || layout == layoutInline, "it is stored compressed or in chunks: exempt it with mkfs.erofs --compress-hints")
		if layout == layoutPlain || size == 0 {
			return e.read(start, size)
		}
		whole := (size - 1) / e.blockSize * e.blockSize
		return append(e.read(start, whole), e.read(tail, size-whole)...)
	}
	return node{kind: le.Uint16(inode[4:]) & unix.S_IFMT, content: content, entries: func() map[string]uint64 {
		const entrySize = 12
		entries := map[string]uint64{}
		for block := range slices.Chunk(content(), int(e.blockSize)) {
			end := int64(len(block))
			for at := int(u16(block, 8)) - entrySize; at >= 0; at -= entrySize {
				name, _, _ := bytes.Cut(block[u16(block, at+8):end], []byte{0})
				entries[string(name)], end = le.Uint64(block[at:]), u16(block, at+8)
			}
		}
		return entries
	}}
}
