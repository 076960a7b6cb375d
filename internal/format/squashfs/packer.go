package squashfs

import (
	"bytes"
	"sync"

	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
)

// A packer compresses blocks, for several goroutines at once.
type packer struct {
	method   uint16
	compress func(block []byte) []byte
}

func newPacker(gzip bool) packer {
	if gzip {
		writers := sync.Pool{New: func() any {
			writer, _ := zlib.NewWriterLevel(nil, zlib.BestCompression)
			return writer
		}}
		return packer{withZlib, func(block []byte) []byte {
			var out bytes.Buffer
			writer, _ := writers.Get().(*zlib.Writer)
			defer writers.Put(writer)
			writer.Reset(&out)
			_, _ = writer.Write(block)
			_ = writer.Close()
			return out.Bytes()
		}}
	}
	// The kernel has room for a window of one block, and no more.
	encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBestCompression), zstd.WithWindowSize(blockSize),
		zstd.WithEncoderCRC(false), zstd.WithEncoderConcurrency(workers()))
	return packer{withZstd, func(block []byte) []byte { return encoder.EncodeAll(block, nil) }}
}

// unless returns a packer that leaves each block as it is, if staysPlain.
func (p packer) unless(staysPlain bool) packer {
	if staysPlain {
		p.compress = func(block []byte) []byte { return block }
	}
	return p
}

// pack returns a block as it is stored, and its size, with plainBit if it has not shrunk.
func (p packer) pack(block []byte, plainBit uint32) ([]byte, uint32) {
	if packed := p.compress(block); len(packed) < len(block) {
		return packed, uint32(len(packed))
	}
	return block, uint32(len(block)) | plainBit
}
