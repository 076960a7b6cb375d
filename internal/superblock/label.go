package superblock

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// Where an ext4 has its label and the checksum that covers it.
const (
	ext4Start          = 1024
	atLabel, labelSize = ext4Start + 0x78, 16
	atChecksum         = Size - crc32.Size
)

// Relabel sets the label of an ext4, in its primary superblock. It returns what CopyLabel needs to undo that.
func Relabel(start *[Size]byte, label string) (was []byte) {
	was = slices.Concat(start[atLabel:][:labelSize], start[atChecksum:])
	clear(start[atLabel:][:labelSize])
	copy(start[atLabel:][:labelSize], label)
	if Parse(start).HasChecksums {
		binary.LittleEndian.PutUint32(start[atChecksum:], ^crc32.Checksum(start[ext4Start:atChecksum], crc32.MakeTable(crc32.Castagnoli)))
	}
	return was
}

// CopyLabel puts what Relabel returned into p, which was read at offset.
func CopyLabel(p []byte, offset int64, was []byte) {
	for i, c := range was {
		at := int64(atLabel + i)
		if i >= labelSize {
			at = int64(atChecksum + i - labelSize)
		}
		if at -= offset; at >= 0 && at < int64(len(p)) {
			p[at] = c
		}
	}
}
