package bundle

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
)

const (
	blockSize = verity.BlockSize
	hintSize  = 6
)

// A hint is the start of a hash. It suggests which block a device may already
// have. Only a segment's content hash decides.
type hint [hintSize]byte

func hintOf(leaf verity.Hash) hint { return hint(leaf[:]) }

type runKind uint8

const (
	runZero   runKind = iota // blocks of zeros
	runStored                // blocks in the segment's data
	runRepeat                // blocks of an earlier segment
	runBase                  // blocks of the image that a delta applies to
)

// A run is consecutive blocks of the image that come from one place.
type run struct {
	kind  runKind
	count int64
	// source is the first block that a repeat or base run copies.
	source int64
	group
}

// A group is what a stored run tells a device that may have it already.
type group struct {
	first, check       hint
	listSize, dataSize int64
}

func groupCheck(hints []hint) hint {
	sum := sha256.New()
	for _, h := range hints {
		sum.Write(h[:])
	}
	return hint(sum.Sum(nil))
}

type extent struct{ start, count int64 }

// A segment is a stretch of the image that is decoded and verified as one.
type segment struct {
	// contentHash covers the leaves of its blocks, and storedHash its bytes in the bundle.
	contentHash, storedHash verity.Hash
	// The bundle holds its piece lists, then its compressed data.
	listSize, dataSize int64
	// context is the blocks of the base image that precede the data as history.
	context []extent
	runs    []run

	// start and end bound its blocks, and offset is its place in the payload's data. None is stored.
	start, end, offset int64
}

func (s *segment) storedSize() int64 { return s.listSize + s.dataSize }

func (s *segment) blocksOf(kind runKind) (n int64) {
	for _, r := range s.runs {
		if r.kind == kind {
			n += r.count
		}
	}
	return n
}

func (s *segment) contextBlocks() (n int64) {
	for _, e := range s.context {
		n += e.count
	}
	return n
}

func (s *segment) appendTo(index []byte) []byte {
	numbers := func(values ...int64) {
		for _, v := range values {
			index = binary.AppendUvarint(index, uint64(v))
		}
	}
	index = append(append(index, s.contentHash[:]...), s.storedHash[:]...)
	numbers(s.listSize, s.dataSize, int64(len(s.context)))
	for _, e := range s.context {
		numbers(e.start, e.count)
	}
	numbers(int64(len(s.runs)))
	for _, r := range s.runs {
		numbers(r.count<<2 | int64(r.kind))
		switch {
		case r.kind == runRepeat || r.kind == runBase:
			numbers(r.source)
		case r.kind == runStored && s.listSize > 0:
			index = append(append(index, r.first[:]...), r.check[:]...)
			numbers(r.listSize, r.dataSize)
		}
	}
	return index
}

// A cursor reads fields from bytes. After one fails, the rest read as zero.
type cursor struct {
	rest []byte
	err  error
}

func (c *cursor) require(ok bool, problem string) {
	if !ok && c.err == nil {
		c.err = errors.New(problem)
	}
}

func (c *cursor) bytes(into []byte) {
	c.require(len(c.rest) >= len(into), "it ends early")
	c.rest = c.rest[copy(into, c.rest):]
}

func (c *cursor) number(what string, limit int64) int64 {
	value, n := binary.Uvarint(c.rest)
	if c.err == nil && (n <= 0 || n > 1 && c.rest[n-1] == 0 || limit < 0 || value > uint64(limit)) {
		c.err = fmt.Errorf("%s is malformed or out of range", what)
	}
	if c.err != nil {
		return 0
	}
	c.rest = c.rest[n:]
	return int64(value)
}

// An indexReader parses segments one at a time, because parsed they are many times larger.
type indexReader struct {
	cursor
	payload       *manifest.Payload
	start, offset int64
}

func newIndexReader(index []byte, payload *manifest.Payload) *indexReader {
	return &indexReader{cursor: cursor{rest: index}, payload: payload}
}

// next parses a segment into s. It returns false at the end.
func (x *indexReader) next(s *segment) (bool, error) {
	more := len(x.rest) > 0
	if more {
		x.parse(s)
	} else {
		x.require(x.start == verity.Blocks(x.payload.Size) && x.offset == x.payload.DataSize, "it does not add up to the payload")
	}
	if x.err != nil {
		return false, fmt.Errorf("%w: index: %w", manifest.ErrDamaged, x.err)
	}
	return more, nil
}

func (x *indexReader) parse(s *segment) {
	window, baseBlocks := x.payload.Window/blockSize, int64(0)
	if x.payload.Base != nil {
		baseBlocks = verity.Blocks(x.payload.Base.Size)
	}
	*s = segment{start: x.start, offset: x.offset, context: s.context[:0], runs: s.runs[:0]}
	x.bytes(s.contentHash[:])
	x.bytes(s.storedHash[:])
	s.listSize = x.number("a list size", window*16)
	s.dataSize = x.number("a data size", window*(blockSize+16))
	x.offset += s.storedSize()

	for range x.number("a context count", window) {
		e := extent{start: x.number("a context start", baseBlocks)}
		e.count = x.number("a context length", baseBlocks-e.start)
		x.require(e.count > 0, "a context extent is empty")
		s.context = append(s.context, e)
	}

	held := s.contextBlocks()
	var groups group
	for range x.number("a run count", 2*window+1) {
		tag := x.number("a run length", (verity.Blocks(x.payload.Size)-x.start)<<2|3)
		r := run{kind: runKind(tag & 3), count: tag >> 2}
		x.require(r.count > 0, "a run is empty")
		switch {
		case r.kind == runRepeat:
			r.source = x.number("a repeat's source", s.start-r.count)
		case r.kind == runBase:
			r.source = x.number("a base run's source", baseBlocks-r.count)
		case r.kind == runStored && s.listSize > 0:
			x.bytes(r.first[:])
			x.bytes(r.check[:])
			r.listSize, r.dataSize = x.number("a group's list size", s.listSize), x.number("a group's data size", s.dataSize)
			groups.listSize += r.listSize
			groups.dataSize += r.dataSize
		}
		if r.kind != runZero {
			held += r.count
		}
		x.start += r.count
		s.runs = append(s.runs, r)
	}
	s.end = x.start
	x.require(len(s.runs) > 0, "a segment is empty")
	x.require(held <= window, "a segment exceeds the window")
	x.require(s.listSize == 0 || groups.listSize == s.listSize && groups.dataSize == s.dataSize && len(s.context) == 0,
		"a segment's groups do not add up")
}
