// Package diskplan is how an installer carries a factory's disk: the parts that matter, joined, as the root image of a bundle.
package diskplan

import (
	"io"

	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// Plan is in the installer's initramfs, so whatever verifies that verifies the disk too.
type Plan struct {
	Compatible string `json:"compatible"`
	Version    string `json:"version"`
	// Bundle is the hash of the bundle, which a partition of the installer's own medium starts with.
	Bundle     verity.Hash `json:"bundle"`
	Size       int64       `json:"size"`
	SectorSize int64       `json:"sector_size"`
	Extents    []Extent    `json:"extents"`
	// StatePartition is the name by which a disk that has been installed is known.
	StatePartition string `json:"state_partition"`
	// Pin, if set, names the disk to write. With Erases, that may be in use.
	Pin    string `json:"pin,omitempty"`
	Erases bool   `json:"erases,omitempty"`
}

// Extent is a part of the disk, in bytes.
type Extent struct {
	Start int64 `json:"start"`
	Size  int64 `json:"size"`
}

// Joined is a disk's extents, one after the other.
type Joined struct {
	blockdev.Device
	Extents []Extent
}

// Size is the sum of the extents'.
func (j Joined) Size() (size int64) {
	for _, e := range j.Extents {
		size += e.Size
	}
	return size
}

// ReadAt implements io.ReaderAt.
func (j Joined) ReadAt(p []byte, off int64) (int, error) { return j.each(j.Device.ReadAt, p, off) }

// WriteAt implements io.WriterAt.
func (j Joined) WriteAt(p []byte, off int64) (int, error) { return j.each(j.Device.WriteAt, p, off) }

func (j Joined) each(access func([]byte, int64) (int, error), p []byte, off int64) (done int, _ error) {
	for _, e := range j.Extents {
		if off >= e.Size {
			off -= e.Size
			continue
		}
		n, err := access(p[done:][:min(int64(len(p)-done), e.Size-off)], e.Start+off)
		if done += n; err != nil || done == len(p) {
			return done, err
		}
		off = 0
	}
	return done, io.EOF
}
