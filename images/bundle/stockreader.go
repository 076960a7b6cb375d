package bundle

import (
	"errors"
	"io"
	"sync"
)

// A stockReader reads blocks of the stock while the target is being overwritten.
type stockReader struct {
	Stock
	target place

	mu sync.Mutex
	// displaced has the target's blocks that are needed after their place is written.
	displaced map[place]*displacedBlock
}

type displacedBlock struct {
	uses int
	// content is nil until its place is about to be written.
	content []byte
}

func newStockReader(stock Stock, target place) *stockReader {
	return &stockReader{Stock: stock, target: target, displaced: map[place]*displacedBlock{}}
}

func (s *stockReader) expect(p place) {
	if s.displaced[p] == nil {
		s.displaced[p] = new(displacedBlock)
	}
	s.displaced[p].uses++
}

// rescue saves what is still needed of the target's blocks, before they are written.
func (s *stockReader) rescue(blocks extent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := int64(0); i < blocks.count && len(s.displaced) > 0; i++ {
		p := s.target + place(blocks.start+i)
		if block := s.displaced[p]; block != nil {
			// If this fails, the segment that needs it fails its hash, and is fetched.
			block.content = make([]byte, blockSize)
			_ = s.readPlain(block.content, p)
		}
	}
}

// read fills p with consecutive blocks, for the segment that begins at start.
func (s *stockReader) read(p []byte, from place, start int64) error {
	for len(p) > 0 {
		length, read := len(p), s.readPlain
		switch {
		case from < s.target:
			length = int(min(int64(length), int64(s.target-from)*blockSize))
		case int64(from-s.target) < start:
			length, read = blockSize, s.readDisplaced
		}
		if err := read(p[:length], from); err != nil {
			return err
		}
		p, from = p[length:], from+place(length/blockSize)
	}
	return nil
}

func (s *stockReader) readDisplaced(p []byte, from place) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	block := s.displaced[from]
	if block == nil {
		return s.readPlain(p, from)
	}
	block.uses--
	if block.uses == 0 {
		delete(s.displaced, from)
	}
	if block.content == nil {
		return s.readPlain(p, from)
	}
	copy(p, block.content)
	return nil
}

func (s *stockReader) readPlain(p []byte, from place) error {
	if from < s.target {
		return readBlocks(s.Running, p, int64(from))
	}
	if s.Target == nil {
		return errStock
	}
	return readBlocks(s.Target, p, int64(from-s.target))
}

// readBlocks reads whole blocks of an image, whose last one zeros pad.
func readBlocks(image io.ReaderAt, p []byte, first int64) error {
	n, err := image.ReadAt(p, first*blockSize)
	clear(p[n:])
	if errors.Is(err, io.EOF) && len(p)-n < blockSize {
		return nil
	}
	return err
}
