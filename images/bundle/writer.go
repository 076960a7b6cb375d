package bundle

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/pipeline"
	"github.com/twinboot/twinboot/internal/text"
)

// defaultWindow trades compression, which gains from a long history, against a device's memory.
const defaultWindow = 2 << 20

// WriteOptions describes a bundle to make.
type WriteOptions struct {
	// Release has the manifest's fields, but for Format and Payloads.
	Release manifest.Manifest
	// Image is the root image, and Contents what is known of it.
	Image    *io.SectionReader
	Contents *manifest.Contents
	Signers  []crypto.Signer
	// Base, if set, makes a static delta from that image, of release BaseVersion.
	Base        *io.SectionReader
	BaseVersion string
	// Quick compresses less, in a fraction of the time.
	Quick bool
	// TempDir needs room for a copy of the bundle. If empty, it is the system's.
	TempDir string

	window int64
}

// Write makes a bundle. The same options give the same bytes.
func Write(ctx context.Context, w io.Writer, options WriteOptions) error {
	if err := options.Release.CheckRelease(); err != nil {
		return err
	}
	if len(options.Signers) == 0 {
		return errors.New("a bundle needs a signing key")
	}
	payload := manifest.Payload{Name: manifest.RootName, Size: options.Image.Size(), Contents: options.Contents}
	if payload.Size == 0 || payload.Size > manifest.MaxImageSize {
		return fmt.Errorf("the image has %d bytes: it must have between 1 byte and %s", payload.Size, text.Size(manifest.MaxImageSize))
	}
	image, err := hashImage(ctx, options.Image)
	if err != nil {
		return err
	}
	m, model := options.Release, packer{image: image, quick: options.Quick, window: cmp.Or(options.window, defaultWindow)}
	var base *hashedImage
	if options.Base != nil {
		if base, err = hashImage(ctx, options.Base); err != nil {
			return err
		}
		kept := map[verity.Hash]bool{}
		for _, leaf := range image.leaves {
			kept[leaf] = true
		}
		if model.likeness, err = newLikeness(base, kept); err != nil {
			return err
		}
		m.Requires = append(slices.Clip(m.Requires), manifest.FeatureDelta)
		payload.Base = &manifest.Base{Version: options.BaseVersion, Size: base.Size(), Hash: base.hash}
	}
	payload.Hash, payload.Window = image.hash, model.window

	// The head pins the data, so the data waits in a nameless file until the head is known.
	spool, err := atomicfile.Scratch(options.TempDir)
	if err != nil {
		return err
	}
	defer spool.Close()
	index, err := packSegments(ctx, spool, newCutter(image, base, payload.Window), model, &payload)
	if err != nil {
		return err
	}

	m.Format, m.Payloads = manifest.Format, []manifest.Payload{payload}
	if payload.IndexSize > manifest.MaxIndexSize {
		return fmt.Errorf("the image needs an index of %s, and the limit is %s: use a smaller image", text.Size(payload.IndexSize), text.Size(manifest.MaxIndexSize))
	}
	head, err := manifest.Sign(&m, options.Signers...)
	if err != nil {
		return err
	}
	if _, err := w.Write(append(head, index...)); err != nil {
		return err
	}
	_, err = io.Copy(w, io.NewSectionReader(spool, 0, payload.DataSize))
	return err
}

// packSegments writes the payload's data, fills in its sizes, and returns its index.
func packSegments(ctx context.Context, data io.Writer, cut *cutter, model packer, payload *manifest.Payload) (index []byte, err error) {
	packers := pipeline.Items(min(runtime.GOMAXPROCS(0), 16)+1, func() *packer { return new(model) })
	err = pipeline.Run(ctx, packers, pipeline.Stages[*packer]{
		Next: func(p *packer) (bool, error) { return cut.next(&p.segment), nil },
		Work: (*packer).pack,
		Commit: func(p *packer) error {
			index = p.appendTo(index)
			payload.DataSize += int64(len(p.stored))
			_, err := data.Write(p.stored)
			return err
		},
	})
	payload.IndexSize, payload.IndexHash = int64(len(index)), sha256.Sum256(index)
	return index, err
}

// A hashedImage is an image with the hash of each block.
type hashedImage struct {
	*io.SectionReader
	leaves []verity.Hash
	hash   verity.Hash
}

func hashImage(ctx context.Context, content *io.SectionReader) (*hashedImage, error) {
	image := &hashedImage{SectionReader: content, leaves: make([]verity.Hash, 0, verity.Blocks(content.Size()))}
	tree := verity.NewTree(content.Size(), nil)
	err := verity.Scan(ctx, content, content.Size(), func(leaves []verity.Hash) error {
		image.leaves = append(image.leaves, leaves...)
		for _, leaf := range leaves {
			tree.Add(leaf)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	image.hash, err = tree.Root()
	return image, err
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
