package squashfs

import (
	"bytes"
	"compress/zlib"
	"io"
	"sync"

	"github.com/anchore/go-lzo"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/therootcompany/xz"

	"github.com/twinboot/twinboot/internal/format/fstree"
	"github.com/twinboot/twinboot/internal/format/zblock"
)

var zstdDecoder = sync.OnceValue(func() *zstd.Decoder {
	decoder, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(fstree.MaxRead))
	return decoder
})

// decompress is as strict as Linux, since a new image takes its predecessor's blocks as they are stored.
func (s squashfs) decompress(packed []byte, limit int64) []byte {
	var plain []byte
	var err error
	switch method := fstree.U16(s.super, 20); method {
	case withZlib:
		source := bytes.NewReader(packed)
		reader, err := zlib.NewReader(source)
		fstree.Check(err)
		plain = readToEnd(reader, limit)
		fstree.Require(source.Len() == 0, "a block has bytes behind its end")
	case withXZ:
		reader, err := xz.NewReader(bytes.NewReader(packed), 0)
		fstree.Check(err)
		plain = readToEnd(reader, limit)
	case withZstd:
		// Linux has room for a window of one block.
		fstree.Require(zblock.IsOneFrame(packed, max(s.blockSize(), metadataBlockSize)), "a block is no frame that Linux reads")
		plain, err = zstdDecoder().DecodeAll(packed, nil)
	default:
		fstree.Require(method == withLZO || method == withLZ4, "its compression method is unknown")
		decode, size := lz4.UncompressBlock, 0
		if method == withLZO {
			decode = lzo.Decompress
		}
		plain = fstree.Allocate(limit)
		size, err = decode(packed, plain)
		plain = plain[:max(size, 0)]
	}
	fstree.Check(err)
	fstree.Require(int64(len(plain)) <= limit, "a block is too long")
	return plain
}

// readToEnd asks for a byte more than limit, since a stream's checksum is compared only at its end.
func readToEnd(stream io.Reader, limit int64) []byte {
	plain, err := io.ReadAll(io.LimitReader(stream, limit+1))
	fstree.Check(err)
	return plain
}
