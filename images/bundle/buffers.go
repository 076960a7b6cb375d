package bundle

import (
	"context"

	"github.com/twinboot/twinboot/internal/format/zblock"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// buffers is the memory of a segment in flight. It needs two only while it is decoded,
// so it has one of its own, takes a spare for that, and passes its frame on as the next spare.
type buffers struct {
	window         int64
	frame, decoded []byte
	spareFrom      <-chan []byte
	spareTo        chan<- []byte
}

// A spareLine has, for each spare buffer in turn, where it will come from.
// Spares pass in the segments' order, so a segment never waits for a later one.
type spareLine chan chan []byte

func newSpareLine(spares int) spareLine {
	line := make(spareLine, spares)
	for range spares {
		notAllocated := make(chan []byte)
		close(notAllocated)
		line <- notAllocated
	}
	return line
}

// queueIn readies the buffers for the next segment. It runs in order.
func (b *buffers) queueIn(line spareLine) {
	next := make(chan []byte, 1)
	b.frame, b.decoded, b.spareFrom, b.spareTo = b.decoded, nil, <-line, next
	line <- next
}

func (b *buffers) awaitSpare(ctx context.Context) error {
	select {
	case b.decoded = <-b.spareFrom:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// passFrameOn does nothing the second time.
func (b *buffers) passFrameOn() {
	if b.spareTo != nil {
		b.spareTo <- b.frame
		b.frame, b.spareTo = nil, nil
	}
}

// withRoom returns a buffer that has room for size bytes, and for a window.
func (b *buffers) withRoom(buffer []byte, size int64) []byte {
	// With this slack any sensible frame fits, and the decoder can copy without bounds checks.
	size = max(size, b.window+zblock.MaxContent)
	if int64(cap(buffer)) >= size {
		return buffer
	}
	// Unlike append, this leaves fresh pages untouched, so those that stay unused cost nothing.
	return blockdev.Buffer(int(size))
}
