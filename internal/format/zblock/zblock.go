// Package zblock works with the blocks inside a Zstandard frame (RFC 8878).
//
// Bundles store blocks that draw on earlier content for matches, but on no
// earlier block for entropy tables or repeat offsets. So a reader that already
// has some block's content can put a raw block in its place, and still decode the rest.
package zblock

import (
	"fmt"

	"github.com/klauspost/compress/zstd"
)

const (
	// HeaderSize is the size of a block's header.
	HeaderSize = 3
	// MaxContent is the most that one block decodes to.
	MaxContent = 128 << 10

	typeRepeatedByte = 1
	typeCompressed   = 2
	checksumSize     = 4
	windowLog        = 23
)

// StartFrame appends a frame header with a window of 8 MiB, and no content size or checksum.
func StartFrame(frame []byte) []byte {
	return append(frame, 0x28, 0xb5, 0x2f, 0xfd, 0, (windowLog-10)<<3)
}

// EndFrame appends an empty last block.
func EndFrame(frame []byte) []byte { return append(frame, 1, 0, 0) }

// AppendRawHeader appends the header of a raw block, whose size bytes must follow.
func AppendRawHeader(frame []byte, size int) []byte { return appendHeader(frame, 0, size) }

func appendHeader(frame []byte, blockType, size int) []byte {
	header := size<<3 | blockType<<1
	return append(frame, byte(header), byte(header>>8), byte(header>>16))
}

// IsOneFrame reports whether data is a single frame, with a window of at most that size.
func IsOneFrame(data []byte, window int64) bool {
	var frame zstd.Header
	if frame.Decode(data) != nil || frame.Skippable || max(frame.WindowSize, frame.FrameContentSize) > uint64(window) {
		return false
	}
	for at := frame.HeaderSize; at+HeaderSize <= len(data); {
		header := int(littleEndian(data[at : at+HeaderSize]))
		size, isLast := header>>3, header&1 == 1
		if header>>1&3 == typeRepeatedByte {
			size = 1
		}
		at += HeaderSize + size
		if isLast {
			return at == len(data) && !frame.HasCheckSum || at+checksumSize == len(data) && frame.HasCheckSum
		}
	}
	return false
}

// Decoder decodes whole frames, for several goroutines at once.
type Decoder struct{ zstd *zstd.Decoder }

// NewDecoder returns a decoder that a hostile frame cannot make allocate much.
func NewDecoder(concurrency int) (Decoder, error) {
	d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(concurrency),
		zstd.WithDecoderMaxWindow(1<<windowLog), zstd.WithDecoderMaxMemory(2<<windowLog), zstd.WithDecodeAllCapLimit(true))
	return Decoder{d}, err
}

// Decode fills content, which the frame must match in size. Spare capacity in
// content is used as scratch, and makes decoding faster.
func (d Decoder) Decode(content, frame []byte) error {
	got, err := d.zstd.DecodeAll(frame, content[:0])
	switch {
	case err != nil:
		return err
	case len(got) != len(content):
		return fmt.Errorf("it decodes to %d bytes, not %d", len(got), len(content))
	case len(got) > 0 && &got[0] != &content[0]:
		copy(content, got)
	}
	return nil
}
