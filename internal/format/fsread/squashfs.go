package fsread

import (
	"bytes"
	"compress/zlib"
	"errors"
	"io"

	"github.com/anchore/go-lzo"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/therootcompany/xz"
	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

const metadataBlockSize = 8192

// ErrLegacyLZMA is for a squashfs that no kernel mounts.
var ErrLegacyLZMA = errors.New("it is a squashfs with the legacy lzma compression, which Linux cannot mount: make it with `-comp xz` or `-comp zstd`")

type squashfs struct {
	fstree.Source
	super []byte
}

func openSquashfs(image fstree.Source) *fstree.FS {
	s := squashfs{image, image.Read(0, 96)}
	fstree.Require(fstree.U16(s.super, 28) == 4 && fstree.U32(s.super, 12) <= 1<<20, "only squashfs 4 is supported")
	if fstree.U16(s.super, 20) == 2 {
		panic(ErrLegacyLZMA)
	}
	return &fstree.FS{Root: le.Uint64(s.super[32:]), Node: s.node}
}

func (s squashfs) decompress(packed []byte, limit int64) []byte {
	const withZlib, withLZO, withXZ, withLZ4, withZstd = 1, 3, 4, 5, 6
	var reader io.Reader
	var err error
	switch method := fstree.U16(s.super, 20); method {
	case withZlib:
		reader, err = zlib.NewReader(bytes.NewReader(packed))
	case withXZ:
		reader, err = xz.NewReader(bytes.NewReader(packed), 0)
	case withZstd:
		reader, err = zstd.NewReader(bytes.NewReader(packed), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(fstree.MaxRead))
	default:
		fstree.Require(method == withLZO || method == withLZ4, "its compression method is unknown")
		decode, plain := lz4.UncompressBlock, fstree.Allocate(limit)
		if method == withLZO {
			decode = lzo.Decompress
		}
		n, err := decode(packed, plain)
		fstree.Check(err)
		return plain[:n]
	}
	fstree.Check(err)
	plain, err := io.ReadAll(io.LimitReader(reader, limit))
	fstree.Check(err)
	return plain
}

// metadata returns a function that reads on through a table of compressed blocks.
func (s squashfs) metadata(block, skip int64) func(size int64) []byte {
	const uncompressed = 0x8000
	var buffered []byte
	next := func(size int64) []byte {
		fstree.Require(size <= fstree.MaxRead, "a table is too large")
		for int64(len(buffered)) < size {
			header := fstree.U16(s.Read(block, 2), 0)
			data := s.Read(block+2, header&^uncompressed)
			block += 2 + int64(len(data))
			if header&uncompressed == 0 {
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
	const dir, file, link, longDir, longFile, longLink = 1, 2, 3, 8, 9, 10
	switch kind {
	case dir:
		f := next(16)
		return s.directory(fstree.U32(f, 0), fstree.U16(f, 10), fstree.U16(f, 8))
	case longDir:
		f := next(24)
		return s.directory(fstree.U32(f, 8), fstree.U16(f, 18), fstree.U32(f, 4))
	case file:
		f := next(16)
		return s.file(next, fstree.U32(f, 0), fstree.U32(f, 12), fstree.U32(f, 4), fstree.U32(f, 8))
	case longFile:
		f := next(40)
		return s.file(next, fstree.U64(f, 0), fstree.U64(f, 8), fstree.U32(f, 28), fstree.U32(f, 32))
	case link, longLink:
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

func (s squashfs) file(next func(int64) []byte, start, size, fragment, fragmentOffset int64) fstree.Node {
	const noFragment, fragmentsPerBlock = 0xffffffff, metadataBlockSize / 16
	blockSize := fstree.U32(s.super, 12)
	dataBlock := func(start, stored int64) (data []byte, end int64) {
		const uncompressed = 1 << 24
		data = s.Read(start, stored&^uncompressed)
		end = start + int64(len(data))
		if len(data) > 0 && stored&uncompressed == 0 {
			data = s.decompress(data, blockSize)
		}
		return data, end
	}
	pieces := func(visit func(offset int64, data []byte)) {
		offset := int64(0)
		for ; size-offset >= blockSize || offset < size && fragment == noFragment; offset += blockSize {
			var data []byte
			data, start = dataBlock(start, fstree.U32(next(4), 0))
			visit(offset, data[:min(int64(len(data)), size-offset)])
		}
		if offset < size {
			table := fstree.U64(s.Read(fstree.U64(s.super, 80)+fragment/fragmentsPerBlock*8, 8), 0)
			entry := s.metadata(table, fragment%fragmentsPerBlock*16)(16)
			data, _ := dataBlock(fstree.U64(entry, 0), fstree.U32(entry, 8))
			visit(offset, data[fragmentOffset:][:size-offset])
		}
	}
	return fstree.Node{Kind: unix.S_IFREG, Size: size, Pieces: pieces, Content: func() []byte { return fstree.Join(size, pieces) }}
}
