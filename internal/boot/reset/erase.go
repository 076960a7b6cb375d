package reset

import (
	"bytes"
	"slices"

	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

const blockSize = 4096

// An eraser works around the blocks that a partition has lost, and keeps their offsets.
type eraser struct {
	blockdev.Device
	// thorough has even the blocks written that read as zeros, since only that shows whether they can be.
	thorough bool
	// dead blocks are of no use, and unerased ones may still hold what they did.
	dead, unerased []int64
}

// Format is a Partition's Erase, for a real one.
func Format(partition blockdev.Device, thorough bool, progress func()) (unerased []int64, err error) {
	dead, unerased, err := Wipe(partition, thorough, progress)
	if err != nil {
		return unerased, err
	}
	return unerased, MakeFilesystem(partition, dead)
}

// Wipe is the first half of Format. It returns the offsets of the blocks that are of no use, and of those that may still hold data.
func Wipe(partition blockdev.Device, thorough bool, progress func()) (dead, unerased []int64, err error) {
	e := &eraser{Device: partition, thorough: thorough}
	err = e.wipe(progress)
	return e.dead, e.unerased, err
}

// MakeFilesystem is the second half of Format. It does not count on zeros, which read as noise through dm-crypt.
func MakeFilesystem(partition blockdev.Device, dead []int64) error {
	return (&eraser{Device: partition, dead: dead}).format()
}

// wipe leaves only zeros. Discarding is quick and reaches the flash's spare
// blocks, but promises nothing, so whatever still reads as data is overwritten.
func (e *eraser) wipe(progress func()) error {
	const stride, chunk = 256 << 20, 1 << 20
	old, zeros := blockdev.Buffer(chunk), blockdev.Buffer(chunk)
	for offset := int64(0); offset < e.Size(); offset += chunk {
		if file, ok := e.Device.(*blockdev.File); ok && offset%stride == 0 {
			file.Discard(offset, min(stride, e.Size()-offset))
		}
		n := min(chunk, e.Size()-offset)
		_, readErr := e.ReadAt(old[:n], offset)
		progress()
		if !e.thorough && readErr == nil && bytes.Equal(old[:n], zeros[:n]) {
			continue
		}
		failed, err := blockdev.Salvage(e.Device.WriteAt, zeros[:n], offset, blockSize)
		if err != nil && failed == nil {
			return err
		}
		e.unerased, e.dead = append(e.unerased, failed...), append(e.dead, failed...)
		if readErr != nil {
			// Flash usually replaces such a block once it is written.
			failed, _ = blockdev.Salvage(e.ReadAt, old[:n], offset, blockSize)
			e.dead = append(e.dead, failed...)
		}
	}
	return e.Sync()
}

// format starts again whenever it meets a dead block that the wipe had no need to write.
func (e *eraser) format() (err error) {
	const mostAttempts = 8
	id, _ := blockdev.NewUUID() // Nothing finds the partition by it.
	for range mostAttempts {
		known := slices.Clone(e.dead)
		if err = ext4.Format(e, id, "twinboot-data", known...); err == nil || len(e.dead) == len(known) {
			break
		}
	}
	return err
}

// WriteAt fails as the partition does, and finds out where.
func (e *eraser) WriteAt(p []byte, off int64) (int, error) {
	n, err := e.Device.WriteAt(p, off)
	if err != nil {
		failed, _ := blockdev.Salvage(e.Device.WriteAt, p, off, blockSize)
		e.dead = append(e.dead, failed...)
	}
	return n, err
}
