// Package squashfs reads the files of a squashfs, and makes one that keeps its predecessor's data in place.
//
// go-diskfs cannot say where a file's data goes, nor be told owners and devices without root.
package squashfs

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

const (
	magic             = "hsqs"
	superSize         = 96
	metadataBlockSize = 8192
	noFragment        = 0xffffffff
	// These bits in a block's stored size mean that it is not compressed.
	plainMetadata = 0x8000
	plainData     = 1 << 24
)

// The methods of compression.
const withZlib, withLZO, withXZ, withLZ4, withZstd = 1, 3, 4, 5, 6

// The types of inode. Each has a long form, whose number is higher by longForm.
const (
	dirType = iota + 1
	fileType
	linkType
	blockType
	charType
	pipeType
	socketType
	longForm = 7
)

var le = binary.LittleEndian

// ErrLegacyLZMA is for a squashfs that no kernel mounts.
var ErrLegacyLZMA = errors.New("it is a squashfs with the legacy lzma compression, which Linux cannot mount: make it with `-comp xz` or `-comp zstd`")

type squashfs struct {
	fstree.Source
	super []byte
	// sawFile, if set, is told where the data of each regular file is.
	sawFile func(placement)
}

// Open panics on a malformed image, as the readers of fstree do.
func Open(image fstree.Source) *fstree.FS { return open(image).tree() }

// HasAttributes reports whether any file of the image has extended attributes.
func HasAttributes(image io.ReaderAt) bool {
	var table [8]byte
	_, err := image.ReadAt(table[:], 56)
	return err == nil && le.Uint64(table[:]) != absent
}

func (s squashfs) tree() *fstree.FS { return &fstree.FS{Root: le.Uint64(s.super[32:]), Node: s.node} }

func open(image fstree.Source) squashfs {
	s := squashfs{Source: image, super: image.Read(0, superSize)}
	fstree.Require(string(s.super[:4]) == magic && fstree.U16(s.super, 28) == 4 && fstree.U32(s.super, 12) <= 1<<20, "only squashfs 4 is supported")
	if fstree.U16(s.super, 20) == 2 {
		panic(ErrLegacyLZMA)
	}
	return s
}

// metadata returns a function that reads on through a table of compressed blocks.
func (s squashfs) metadata(block, skip int64) func(size int64) []byte {
	var buffered []byte
	next := func(size int64) []byte {
		fstree.Require(size <= fstree.MaxRead, "a table is too large")
		for int64(len(buffered)) < size {
			header := fstree.U16(s.Read(block, 2), 0)
			data := s.Read(block+2, header&^plainMetadata)
			block += 2 + int64(len(data))
			if header&plainMetadata == 0 {
				data = s.decompress(data, metadataBlockSize)
			}
			fstree.Require(len(data) > 0, "a table is malformed")
			buffered = append(buffered, data...)
		}
		data := buffered[:size]
		buffered = buffered[size:]
		return data
	}
	next(skip)
	return next
}

func (s squashfs) node(ref uint64) fstree.Node {
	next := s.metadata(fstree.U64(s.super, 64)+int64(ref>>16), int64(ref&0xffff))
	header := next(16)
	n := s.nodeOfType(fstree.U16(header, 0), next)
	n.Owner = func() fstree.Owner {
		return fstree.Owner{UID: s.id(fstree.U16(header, 4)), GID: s.id(fstree.U16(header, 6)), Permissions: fstree.U16(header, 2) & 0o7777}
	}
	return n
}

// id looks a user or a group up in the image's table of those.
func (s squashfs) id(index int64) int64 {
	const idsPerBlock = metadataBlockSize / 4
	table := fstree.U64(s.Read(fstree.U64(s.super, 48)+index/idsPerBlock*8, 8), 0)
	return fstree.U32(s.metadata(table, index%idsPerBlock*4)(4), 0)
}

func (s squashfs) nodeOfType(kind int64, next func(int64) []byte) fstree.Node {
	switch kind {
	case dirType:
		f := next(16)
		return s.directory(fstree.U32(f, 0), fstree.U16(f, 10), fstree.U16(f, 8))
	case dirType + longForm:
		f := next(24)
		return s.directory(fstree.U32(f, 8), fstree.U16(f, 18), fstree.U32(f, 4))
	case fileType:
		f := next(16)
		return s.file(next, fstree.U32(f, 0), fstree.U32(f, 12), fstree.U32(f, 4), fstree.U32(f, 8))
	case fileType + longForm:
		f := next(40)
		return s.file(next, fstree.U64(f, 0), fstree.U64(f, 8), fstree.U32(f, 28), fstree.U32(f, 32))
	case linkType, linkType + longForm:
		target := next(fstree.U32(next(8), 4))
		return fstree.Node{Kind: unix.S_IFLNK, Content: func() []byte { return target }}
	}
	return fstree.Node{}
}

func (s squashfs) directory(block, offset, size int64) fstree.Node {
	return fstree.Node{Kind: unix.S_IFDIR, Entries: func() map[string]uint64 {
		entries := map[string]uint64{}
		// The size counts three bytes for "." and "..", which are not stored.
		for data := s.metadata(fstree.U64(s.super, 72)+block, offset)(size - 3); len(data) > 0; {
			count, inodeBlock := fstree.U32(data, 0)+1, fstree.U32(data, 4)
			data = data[12:]
			for range count {
				end := 8 + fstree.U16(data, 6) + 1
				entries[string(data[8:end])] = uint64(inodeBlock<<16 | fstree.U16(data, 0))
				data = data[end:]
			}
		}
		return entries
	}}
}

// A placement is where a regular file's data is: blocks in a row, and perhaps the rest in a fragment, which it shares.
type placement struct {
	start, size int64
	// blocks has the stored size of each. It is 0 for a hole.
	blocks                   []uint32
	fragment, fragmentOffset int64
}

func (s squashfs) blockSize() int64 { return fstree.U32(s.super, 12) }

func (s squashfs) dataBlock(start int64, stored uint32) []byte {
	size := int64(stored &^ plainData)
	fstree.Require(size <= s.blockSize(), "a block is longer than Linux allows")
	data := s.Read(start, size)
	if len(data) > 0 && stored&plainData == 0 {
		return s.decompress(data, s.blockSize())
	}
	return data
}

func (s squashfs) fragmentAt(index int64) (start int64, stored uint32) {
	const perBlock = metadataBlockSize / 16
	table := fstree.U64(s.Read(fstree.U64(s.super, 80)+index/perBlock*8, 8), 0)
	entry := s.metadata(table, index%perBlock*16)(16)
	return fstree.U64(entry, 0), le.Uint32(entry[8:])
}

func (s squashfs) file(next func(int64) []byte, start, size, fragment, fragmentOffset int64) fstree.Node {
	place := sync.OnceValue(func() placement {
		p := placement{start: start, size: size, fragment: fragment, fragmentOffset: fragmentOffset}
		count := size / s.blockSize()
		if fragment == noFragment && size%s.blockSize() > 0 {
			count++
		}
		for field := range slices.Chunk(next(4*count), 4) {
			p.blocks = append(p.blocks, le.Uint32(field))
		}
		return p
	})
	if s.sawFile != nil {
		s.sawFile(place())
	}
	pieces := func(visit func(offset int64, data []byte)) {
		at, offset := start, int64(0)
		for _, stored := range place().blocks {
			data := s.dataBlock(at, stored)
			visit(offset, data[:min(int64(len(data)), size-offset)])
			at, offset = at+int64(stored&^plainData), offset+s.blockSize()
		}
		if offset < size {
			visit(offset, s.dataBlock(s.fragmentAt(fragment))[fragmentOffset:][:size-offset])
		}
	}
	return fstree.Node{Kind: unix.S_IFREG, Size: size, Pieces: pieces, Content: func() []byte { return fstree.Join(size, pieces) }}
}
