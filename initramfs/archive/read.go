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

	"github.com/twinboot/twinboot/internal/config"
)

// BakedConfig returns the configuration in an archive made by Write.
func BakedConfig(archive []byte) (conf config.Config, err error) {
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
		return conf, err
	}
	files, err := cpio.ArchiveFromReader(cpio.Newc.Reader(bytes.NewReader(archive)))
	if err != nil {
		return conf, err
	}
	file, err := config.Read(unpacked{files}, config.Path, config.Default())
	return file.Config, err
}

type unpacked struct{ *cpio.Archive }

func (u unpacked) ReadFile(name string) ([]byte, error) {
	record, ok := u.Get(strings.TrimPrefix(name, "/"))
	if !ok {
		return nil, &fs.PathError{Op: "read", Path: name, Err: fs.ErrNotExist}
	}
	return uio.ReadAll(record)
}

// List finds no folder of keys, because baking joins those into one file.
func (unpacked) List(string) ([]string, error) { return nil, nil }
