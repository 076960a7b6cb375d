package archive

import (
	"bytes"
	"compress/gzip"
	"io"
	"io/fs"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/u-root/u-root/pkg/cpio"
	"github.com/u-root/uio/uio"
)

// Open returns a function that reads the files of an archive made by Write.
func Open(archive []byte) (readFile func(name string) ([]byte, error), err error) {
	var reader io.Reader = bytes.NewReader(archive)
	switch {
	case bytes.HasPrefix(archive, []byte{0x1f, 0x8b}):
		reader, err = gzip.NewReader(reader)
	case bytes.HasPrefix(archive, []byte{0x28, 0xb5, 0x2f, 0xfd}):
		reader, err = zstd.NewReader(reader, zstd.WithDecoderConcurrency(1))
	}
	if err == nil {
		archive, err = io.ReadAll(reader)
	}
	if err != nil {
		return nil, err
	}
	files, err := cpio.ArchiveFromReader(cpio.Newc.Reader(bytes.NewReader(archive)))
	return func(name string) ([]byte, error) {
		record, ok := files.Get(strings.TrimPrefix(name, "/"))
		if !ok {
			return nil, &fs.PathError{Op: "read", Path: name, Err: fs.ErrNotExist}
		}
		return uio.ReadAll(record)
	}, err
}
