package diskplan

import (
	"bytes"
	"context"
	"io"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/install/slotwriter"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

const (
	// headSize has the first sector, which makes a disk one with partitions.
	headSize = 4096
	// edge is how much of each end of a disk tells whether it is in use. Tables, RAID and file systems all mark one of those.
	edge = 1 << 20
)

// unfinished is in the first sector while the rest is written.
var unfinished = bytes.Repeat([]byte("twinboot's install is unfinished"), headSize/32)

// IsBlank reports whether a disk has nothing at either end, or is one that Write has not finished.
func IsBlank(disk blockdev.Device) bool {
	content := blockdev.Buffer(edge)
	for _, offset := range []int64{0, (disk.Size() - edge) &^ (headSize - 1)} {
		if _, err := disk.ReadAt(content, offset); err != nil {
			return false
		}
		if offset == 0 && bytes.HasPrefix(content, unfinished[:512]) {
			return true
		}
		if bytes.Count(content, []byte{0}) < edge && bytes.Count(content, []byte{0xff}) < edge {
			return false
		}
	}
	return true
}

// headless keeps a disk's head in memory.
type headless struct {
	blockdev.Device
	head []byte
}

func (h headless) ReadAt(p []byte, off int64) (int, error) {
	n, err := h.Device.ReadAt(p, off)
	if off < headSize {
		copy(p, h.head[off:])
	}
	return n, err
}

func (h headless) WriteAt(p []byte, off int64) (held int, _ error) {
	if off < headSize {
		held = copy(h.head[off:], p)
	}
	n, err := h.Device.WriteAt(p[held:], off+int64(held))
	return held + n, err
}

// Open fails unless source starts with the plan's bundle.
func (p Plan) Open(source io.Reader) (*bundle.Reader, error) {
	return bundle.Open(source, bundle.Trust{Hash: &p.Bundle, HashSuffices: true})
}

// Write reads all back before it writes the first sector. So after a power cut the disk is whole, or still counts as blank.
// Only if that very sector is torn does it count as in use, and a person must allow the next attempt.
func (p Plan) Write(ctx context.Context, disk blockdev.Device, reader *bundle.Reader, report func(phase string, done, total int64)) error {
	// An earlier table's backup, or a RAID's mark, would outlast the install.
	end := (disk.Size() - edge) &^ (headSize - 1)
	for _, step := range []struct {
		content []byte
		offset  int64
	}{{unfinished[:p.SectorSize], 0}, {make([]byte, edge), p.SectorSize}, {make([]byte, (disk.Size()-end)&^(p.SectorSize-1)), end}} {
		if err := blockdev.WriteChecked(disk, step.content, step.offset); err != nil {
			return err
		}
	}
	target := headless{disk, make([]byte, headSize)}
	delivery := &slotwriter.Delivery{Reader: reader.Parts(ctx, nil)[0], Report: report}
	writer := slotwriter.Writer{Checking: func(done, size int64) { report("verifying", done, size) }}
	if _, err := writer.Write(ctx, Joined{target, p.Extents}, delivery.Image(), slotwriter.NoTree); err != nil {
		return err
	}
	if p.SectorSize < headSize {
		if err := blockdev.WriteChecked(disk, target.head[p.SectorSize:], p.SectorSize); err != nil {
			return err
		}
	}
	return blockdev.WriteChecked(disk, target.head[:p.SectorSize], 0)
}
