package bundle

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/images/verity"
)

// A hashedImage is an image with the hash of each block.
type hashedImage struct {
	*io.SectionReader
	leaves []verity.Hash
	hash   verity.Hash
	// slots is room for the image's one firstPlaces.
	slots []uint32
	// mapping is the memory of leaves and slots. On Go's heap, the collector would leave as much again to garbage.
	mapping []byte
}

func hashImage(ctx context.Context, content *io.SectionReader) (*hashedImage, error) {
	count := max(int(verity.Blocks(content.Size())), 1)
	slots := count*3/2 + 1
	mapping, err := unix.Mmap(-1, 0, count*sha256.Size+slots*4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("no memory for the hashes of the image's blocks: %w", err)
	}
	image := &hashedImage{SectionReader: content, leaves: unsafe.Slice((*verity.Hash)(mapping), count)[:0], mapping: mapping}
	image.slots = unsafe.Slice((*uint32)(unsafe.Pointer(&mapping[count*sha256.Size])), slots)
	tree := verity.NewTree(content.Size(), nil)
	err = verity.Scan(ctx, content, content.Size(), func(leaves []verity.Hash) error {
		image.leaves = append(image.leaves, leaves...)
		for _, leaf := range leaves {
			tree.Add(leaf)
		}
		return nil
	})
	if err == nil {
		image.hash, err = tree.Root()
	}
	if err != nil {
		image.free()
		return nil, err
	}
	return image, nil
}

// free ends the life of leaves and slots. The image may be nil.
func (m *hashedImage) free() {
	if m != nil {
		_ = unix.Munmap(m.mapping)
	}
}

// appendBlocks appends blocks of the image, and checks that they are still the ones it hashed.
func (m *hashedImage) appendBlocks(dst []byte, blocks extent) ([]byte, error) {
	start := len(dst)
	dst = append(dst, make([]byte, blocks.count*blockSize)...)
	if err := readBlocks(m, dst[start:], blocks.start); err != nil {
		return nil, err
	}
	for i, leaf := range verity.AppendLeaves(nil, dst[start:]) {
		if leaf != m.leaves[blocks.start+int64(i)] {
			return nil, errors.New("the image changed while it was being read: unmount it, or let its build finish")
		}
	}
	return dst, nil
}
