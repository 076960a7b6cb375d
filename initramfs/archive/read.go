package archive

import (
	"bytes"
	"io/fs"
	"strings"

	"github.com/u-root/u-root/pkg/cpio"
	"github.com/u-root/uio/uio"

	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/decompress"
)

// BakedConfig returns the configuration in an archive made by Write.
func BakedConfig(archive []byte) (conf config.Config, err error) {
	if archive, _, err = decompress.All(archive); err != nil {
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
