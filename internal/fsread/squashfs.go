package fsread

import (
	"bytes"
	"compress/zlib"
	"io"

	"github.com/anchore/go-lzo"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz"
	"golang.org/x/sys/unix"
)

const metadataBlockSize = 8192

type squashfs struct {
	source
	super []byte
}

func openSquashfs(image source) *FS {
	s := squashfs{image, image.read(0, 96)}
	require(u16(s.super, 28) == 4 && u32(s.super, 12) <= 1<<20, "only squashfs 4 is supported")
	return &FS{root: le.Uint64(s.super[32:]), node: s.node}
}

func (s squashfs) decompress(packed []byte, limit int64) []byte {
	const withZlib, withLZO, withXZ, withLZ4, withZstd = 1, 3, 4, 5, 6
	var reader io.Reader
	var err error
	switch method := u16(s.super, 20); method {
	case withZlib:
		reader, err = zlib.NewReader(bytes.NewReader(packed))
	case withXZ:
		reader, err = xz.NewReader(bytes.NewReader(packed))
	case withZstd:
		reader, err = zstd.NewReader(bytes.NewReader(packed), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxRead))
	default:
		require(method == withLZO || method == withLZ4, "its compression method is unknown")
		decode, plain := lz4.UncompressBlock, allocate(limit)
		if method == withLZO {
			decode = lzo.Decompress
		}
		n, err := decode(packed, plain)
		check(err)
		return plain[:n]
	}
	check(err)
	plain, err := io.ReadAll(io.LimitReader(reader, limit))
	check(err)
	return plain
}

// metadata returns a function that reads on through a table of compressed blocks.
func (s squashfs) metadata(block, skip int64) func(size int64) []byte {
	const uncompressed = 0x8000
	var buffered []byte
	next := func(size int64) []byte {
		require(size <= maxRead, "a table is too large")
		for int64(len(buffered)) < size {
			header := u16(s.read(block, 2), 0)
			data := s.read(block+2, header&^uncompressed)
			if block += 2 + int64(len(data)); header&uncompressed == 0 {
				data = s.decompress(data, metadataBlockSize)
			}
			require(len(data) > 0, "a table is malformed")
			buffered = append(buffered, data...)
		}
		data := buffered[:size]
		buffered = buffered[size:]
		return data
	}
	next(skip)
	return next
}

func (s squashfs) node(ref uint64) node {
	const dir, file, link, longDir, longFile, longLink = 1, 2, 3, 8, 9, 10
	next := s.metadata(u64(s.super, 64)+int64(ref>>16), int64(ref&0xffff))
	switch u16(next(16), 0) {
	case dir:
		f := next(16)
		return s.directory(u32(f, 0), u16(f, 10), u16(f, 8))
	case longDir:
		f := next(24)
		return s.directory(u32(f, 8), u16(f, 18), u32(f, 4))
	case file:
		f := next(16)
		return s.file(next, u32(f, 0), u32(f, 12), u32(f, 4), u32(f, 8))
	case longFile:
		f := next(40)
		return s.file(next, u64(f, 0), u64(f, 8), u32(f, 28), u32(f, 32))
	case link, longLink:
		target := next(u32(next(8), 4))
		return node{kind: unix.S_IFLNK, content: func() []byte { return target }}
	}
	return node{}
}

func (s squashfs) directory(block, offset, size int64) node {
	return node{kind: unix.S_IFDIR, entries: func() map[string]uint64 {
		entries := map[string]uint64{}
		// The size counts three bytes for "." and "..", which are not stored.
		for data := s.metadata(u64(s.super, 72)+block, offset)(size - 3); len(data) > 0; {
			count, inodeBlock := u32(data, 0)+1, u32(data, 4)
			data = data[12:]
			for range count {
				end := 8 + u16(data, 6) + 1
				entries[string(data[8:end])] = uint64(inodeBlock<<16 | u16(data, 0))
				data = data[end:]
			}
		}
		return entries
	}}
}

func (s squashfs) file(next func(int64) []byte, start, size, fragment, fragmentOffset int64) node {
	const noFragment, fragmentsPerBlock = 0xffffffff, metadataBlockSize / 16
	blockSize := u32(s.super, 12)
	dataBlock := func(start, stored int64) (data []byte, end int64) {
		const uncompressed = 1 << 24
		data = s.read(start, stored&^uncompressed)
		if end = start + int64(len(data)); len(data) > 0 && stored&uncompressed == 0 {
			data = s.decompress(data, blockSize)
		}
		return data, end
	}
	return node{kind: unix.S_IFREG, content: func() []byte {
		content := allocate(size)
		rest := content
		for int64(len(rest)) >= blockSize || len(rest) > 0 && fragment == noFragment {
			var data []byte
			data, start = dataBlock(start, u32(next(4), 0))
			copy(rest, data)
			rest = rest[min(int64(len(rest)), blockSize):]
		}
		if len(rest) > 0 {
			table := u64(s.read(u64(s.super, 80)+fragment/fragmentsPerBlock*8, 8), 0)
			entry := s.metadata(table, fragment%fragmentsPerBlock*16)(16)
			data, _ := dataBlock(u64(entry, 0), u32(entry, 8))
			copy(rest, data[fragmentOffset:])
		}
		return content
	}}
}
