// Package decompress unpacks the files that a build host is given. It stays out of init.
package decompress

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/therootcompany/xz"
)

// Reader tells gzip, zstd, xz, lz4 and bzip2 by their content. Anything else is read as it is.
func Reader(packed io.Reader) (content io.Reader, compressed bool, err error) {
	source := bufio.NewReader(packed)
	start, _ := source.Peek(6)
	switch has := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }; {
	case has("\x1f\x8b"):
		content, err = gzip.NewReader(source)
	case has("\x28\xb5\x2f\xfd") || has("\x50\x2a\x4d\x18"):
		// pzstd starts with a frame to skip.
		var z zstdReader
		z.decoder, err = zstd.NewReader(source, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(largestWindow))
		content = z
	case has("\xfd7zXZ\x00"):
		content, err = xz.NewReader(source, 256<<20)
	case has("\x04\x22\x4d\x18") || has("\x02\x21\x4c\x18"):
		// The second is the legacy form, which Buildroot and Yocto write.
		content = &endsOnce{Reader: lz4.NewReader(source)}
	case has("BZh"):
		content = bzip2.NewReader(source)
	default:
		return source, false, nil
	}
	return content, true, err
}

// An endsOnce is for lz4's reader, which takes a read behind the end for an error.
type endsOnce struct {
	io.Reader
	err error
}

func (e *endsOnce) Read(p []byte) (n int, _ error) {
	if e.err == nil {
		n, e.err = e.Reader.Read(p)
	}
	return n, e.err
}

// MaxSize bounds what All unpacks.
const MaxSize = 512 << 20

// ErrTooLarge is for what unpacks to more than MaxSize.
var ErrTooLarge = fmt.Errorf("it unpacks to more than %d MiB, which is the limit", MaxSize>>20)

// All is Reader for what fits in memory.
func All(packed []byte) (content []byte, compressed bool, err error) {
	const usualSize = 64 << 20
	reader, compressed, err := Reader(bytes.NewReader(packed))
	if err != nil || !compressed {
		return packed, compressed, err
	}
	if content, err = io.ReadAll(io.LimitReader(reader, usualSize)); err != nil || len(content) < usualSize {
		return content, true, err
	}
	// The rest is first only counted, so that a refusal takes no memory.
	rest, err := io.Copy(io.Discard, io.LimitReader(reader, MaxSize))
	if usualSize+rest > MaxSize {
		return nil, true, ErrTooLarge
	}
	if err == nil {
		reader, _, err = Reader(bytes.NewReader(packed))
	}
	if err == nil {
		content = make([]byte, usualSize+rest)
		_, err = io.ReadFull(reader, content)
	}
	return content, true, err
}

// A zstdReader says what to do about a window that would take too much memory.
type zstdReader struct{ decoder *zstd.Decoder }

const largestWindow = 512 << 20

func (z zstdReader) Read(p []byte) (int, error) {
	n, err := z.decoder.Read(p)
	if errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) {
		err = fmt.Errorf("its zstd window is over %d MiB: pack it with `zstd --long=29` or less, "+
			"or unpack it with `zstd -d --long=31`", largestWindow>>20)
	}
	return n, err
}
