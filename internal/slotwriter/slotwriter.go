// Package slotwriter puts a bundle's image into a slot, in the order that a power cut needs.
package slotwriter

import (
	"context"
	"fmt"
	"io"
	"runtime/debug"
	"sync"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/trailer"
)

// Job is one install into one slot.
type Job struct {
	Slot   blockdev.Device
	Bundle *bundle.Reader
	// Base and Plan are as for Extract.
	Base io.ReaderAt
	Plan *bundle.Plan
	// Trailer gets the bundle's head, and is written last.
	Trailer  trailer.Trailer
	WithTree bool
	// Vacate is called before the first write. Until then, a failure has cost nothing.
	Vacate func() error
	// Writing and Checking are told how much of the image is done.
	Writing, Checking func(done int64)
}

// Run writes and checks the slot, and returns how many bytes it wrote.
func (j Job) Run(ctx context.Context) (written int64, err error) {
	payload, blank := j.Bundle.Root(), j.Trailer
	j.Trailer.Head, blank.Used = j.Bundle.Raw, max(payload.Size, trailer.Extent(j.Slot))
	if err := j.Trailer.CheckFits(j.Slot); err != nil {
		return 0, err
	}
	slot := &guarded{Device: j.Slot, begin: sync.OnceValue(func() error {
		if err := j.Vacate(); err != nil {
			return err
		}
		return blank.Write(j.Slot)
	})}

	// Each phase has buffers of its own size, which would otherwise add up in the process's memory.
	debug.FreeOSMemory()
	image := newImageWriter(slot)
	options := bundle.ExtractOptions{Image: image, Base: j.Base, Plan: j.Plan, Progress: j.Writing}
	if j.WithTree {
		options.Tree = io.NewOffsetWriter(&changeWriter{slot: slot}, trailer.TreeOffset(payload.Size))
	}
	if err := j.Bundle.Extract(ctx, options); err != nil {
		// What was fetched is kept for the next attempt.
		if (slot.written > 0 || j.Plan != nil) && image.flush() == nil {
			_ = slot.Sync()
		}
		return slot.written, err
	}
	if err := image.flush(); err != nil {
		return slot.written, err
	}
	if err := slot.Sync(); err != nil {
		return slot.written, err
	}
	debug.FreeOSMemory()
	if err := trailer.CheckImage(ctx, j.Slot, payload, j.WithTree, j.Checking); err != nil {
		if ctx.Err() == nil {
			err = fmt.Errorf("the slot does not read back as it was written, so the storage may be worn out: %w", err)
		}
		return slot.written, err
	}
	err = j.Trailer.Write(slot)
	return slot.written, err
}

// guarded is a slot that cannot be written before it is vacated.
type guarded struct {
	blockdev.Device
	begin   func() error
	written int64
}

func (g *guarded) WriteAt(p []byte, off int64) (int, error) {
	if err := g.begin(); err != nil {
		return 0, err
	}
	n, err := g.Device.WriteAt(p, off)
	g.written += int64(n)
	return n, err
}
