// Package fsread looks up a few small files in a root image, without mounting it.
//
// The Go libraries for these formats reject images that are common on devices:
// ext4 without metadata_csum or with small inodes, squashfs with lz4, and any
// compressed erofs.
package fsread

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/format/fstree"
	"github.com/twinboot/twinboot/internal/format/squashfs"
	"github.com/twinboot/twinboot/internal/format/superblock"
)

var le = binary.LittleEndian

// FS is an open image.
type FS = fstree.FS

// Open reads an image of the given superblock type.
func Open(image io.ReaderAt, kind string) (f *FS, err error) {
	defer fstree.Catch(&err)
	switch kind {
	case superblock.Ext4:
		return ext4.Open(fstree.Source{ReaderAt: image}), nil
	case superblock.Squashfs:
		return squashfs.Open(fstree.Source{ReaderAt: image}), nil
	case superblock.Erofs:
		return openErofs(fstree.Source{ReaderAt: image}), nil
	}
	return nil, errors.New("not ext4, squashfs or erofs")
}

// Recognise is Open for an image of any type.
func Recognise(image io.ReaderAt) (*FS, error) {
	super, err := superblock.Read(image)
	if err != nil {
		return nil, err
	}
	return Open(image, super.Type)
}
