// Package superblock recognises the file systems that a slot may hold.
package superblock

import (
	"encoding/binary"
	"io"

	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/format/fat"
)

// Size is how much of an image Parse looks at.
const Size = 2048

// The file systems, by the kernel's names for them.
const (
	Ext4     = "ext4"
	Squashfs = "squashfs"
	Erofs    = "erofs"
)

// Info is what a superblock says. Type is empty if there is none.
type Info struct {
	Type string
	// Size is the file system's length in bytes.
	Size      int64
	BlockSize int64
	// Compression is a squashfs's, by mksquashfs's name for it.
	Compression string
	// UUID is zero for squashfs.
	UUID [16]byte
	// Ext4 is nil for the others.
	Ext4 ext4.Superblock
}

// Read parses the start of an image.
func Read(image io.ReaderAt) (Info, error) {
	var start [Size]byte
	if _, err := image.ReadAt(start[:], 0); err != nil && err != io.EOF {
		return Info{}, err
	}
	return Parse(&start), nil
}

// Parse recognises ext2, 3 and 4 (all as Ext4), squashfs and erofs.
func Parse(start *[Size]byte) Info {
	le, super := binary.LittleEndian, start[1024:]
	switch {
	case string(start[:4]) == "hsqs":
		compression := [8]string{1: "gzip", "lzma", "lzo", "xz", "lz4", "zstd"}[min(le.Uint16(start[20:]), 7)]
		return Info{Type: Squashfs, Size: int64(le.Uint64(start[40:]) << 1 >> 1), BlockSize: int64(le.Uint32(start[12:])), Compression: compression}
	case le.Uint32(super) == 0xe0f5e1e2 && super[12] <= 16:
		return Info{Type: Erofs, Size: int64(le.Uint32(super[36:])) << super[12], BlockSize: 1 << super[12], UUID: [16]byte(super[48:])}
	}
	if s := ext4.Find(start); s != nil {
		return Info{Type: Ext4, Size: s.Size(), BlockSize: s.BlockSize(), UUID: s.UUID(), Ext4: s}
	}
	return Info{}
}

// IsFAT reports whether an image starts with a FAT's boot sector, and has no other superblock.
func IsFAT(image io.ReaderAt) bool {
	var start [Size]byte
	_, _ = image.ReadAt(start[:], 0)
	return Parse(&start).Type == "" && fat.IsBootSector(start[:])
}
