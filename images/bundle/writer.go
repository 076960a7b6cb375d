package bundle

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"

	"filippo.io/age"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/pipeline"
	"github.com/twinboot/twinboot/internal/base/text"
)

// defaultWindow trades compression, which gains from a long history, against a device's memory.
const defaultWindow = 2 << 20

// anchoredWindow leaves memory for the search. Most such images are compressed already, and gain nothing from a history.
const anchoredWindow = 1 << 20

// WriteOptions describes a bundle to make.
type WriteOptions struct {
	// Release has the manifest's fields, but for Format, Payloads and Encryption.
	Release manifest.Manifest
	// Image is the root image, if the bundle has one, and Contents what is known of it.
	Image    *io.SectionReader
	Contents *manifest.Contents
	Signers  []crypto.Signer
	// Previous, if set, is the root image of the release before. A device that has that then fetches and reads less.
	Previous *io.SectionReader
	// Base, if set, makes a static delta from that image, of release BaseVersion.
	Base        *io.SectionReader
	BaseVersion string
	// Patches makes a smaller delta, which only a reader with manifest.FeaturePatches can install.
	Patches bool
	// More are the other payloads: first the images of further slots, then the rest.
	More []Source
	// Recipients, if any, are the only ones who can read the payloads.
	Recipients []age.Recipient
	// Quick compresses less, in a fraction of the time.
	Quick bool
	// TempDir needs room for a copy of the bundle. If empty, it is the system's.
	TempDir string
	// Progress, if set, is told how much of each payload has been packed.
	Progress func(payload string, done, total int64)

	window int64
}

// Source is one payload to be.
type Source struct {
	// Name and To are as in the manifest.
	Name  string
	To    *manifest.Destination
	Image *io.SectionReader
	// Base, if set, is what a device has of it in release BaseVersion.
	Base *io.SectionReader
}

// Write makes a bundle. The same options give the same bytes, unless it is encrypted.
func Write(ctx context.Context, w io.Writer, options WriteOptions) (err error) {
	sources := options.More
	if options.Image != nil {
		sources = append([]Source{{Name: manifest.RootName, Image: options.Image, Base: options.Base}}, sources...)
	}
	m, err := options.describe(sources)
	if err != nil {
		return err
	}
	var s *secret
	var envelopes []byte
	if len(options.Recipients) > 0 {
		if s, m.Encryption, envelopes, err = seal(options.Recipients); err != nil {
			return err
		}
	}
	// The head pins the data, so the data waits in a nameless file until the head is known.
	spool, err := atomicfile.Scratch(options.TempDir)
	if err != nil {
		return err
	}
	defer spool.Close()
	indexes := make([][]byte, len(sources))
	for i, source := range sources {
		if indexes[i], err = options.pack(ctx, spool, source, &m.Payloads[i], s); err != nil {
			return err
		}
	}
	if size := int64(len(slices.Concat(indexes...))); size > manifest.MaxIndexSize {
		return fmt.Errorf("the images need an index of %s, and the limit is %s: use smaller ones", text.Size(size), text.Size(manifest.MaxIndexSize))
	}
	if s != nil {
		sum := sha256.New()
		if _, err := io.Copy(sum, body(m.Payloads, indexes, spool, s)); err != nil {
			return err
		}
		m.Encryption.BodyHash = verity.Hash(sum.Sum(nil))
	}
	head, err := manifest.Sign(m, options.Signers...)
	if err != nil {
		return err
	}
	_, err = io.Copy(w, io.MultiReader(bytes.NewReader(head), bytes.NewReader(envelopes), body(m.Payloads, indexes, spool, s)))
	return err
}

// describe returns the manifest, as far as it is known before the images are read.
func (o WriteOptions) describe(sources []Source) (*manifest.Manifest, error) {
	m := o.Release
	m.Format, m.Payloads, m.Encryption, m.Requires = manifest.Format, nil, nil, slices.Clone(m.Requires)
	for _, source := range sources {
		p := manifest.Payload{
			Name: source.Name, To: source.To, Size: source.Image.Size(), Window: cmp.Or(o.window, defaultWindow),
		}
		if p.Size == 0 || p.Size > manifest.MaxImageSize {
			return nil, fmt.Errorf("the image has %d bytes: it must have between 1 byte and %s",
				p.Size, text.Size(manifest.MaxImageSize))
		}
		if source.Base != nil {
			p.Base = &manifest.Base{Version: o.BaseVersion, Size: source.Base.Size()}
		}
		m.Payloads = append(m.Payloads, p)
	}
	if root := m.Root(); root != nil {
		root.Contents = o.Contents
	}
	require := func(feature string, needed bool) {
		m.Requires = slices.DeleteFunc(m.Requires, func(f string) bool { return f == feature })
		if needed {
			m.Requires = append(m.Requires, feature)
		}
	}
	require(manifest.FeatureDelta, m.IsDelta())
	require(manifest.FeaturePatches, m.IsDelta() && o.Patches)
	require(manifest.FeaturePayloads, len(o.More) > 0)
	require(manifest.FeatureEncryption, len(o.Recipients) > 0)
	switch {
	case len(o.Signers) == 0:
		return nil, errors.New("a bundle needs a signing key")
	case len(sources) == 0 || len(sources) > manifest.MaxPayloads:
		return nil, fmt.Errorf("a bundle has 1 to %d payloads, not %d", manifest.MaxPayloads, len(sources))
	}
	return &m, cmp.Or(m.CheckRelease(), m.CheckPayloads())
}

// pack appends a payload's data to the spool, completes its description, and returns its index.
func (o WriteOptions) pack(ctx context.Context, spool io.Writer, source Source, payload *manifest.Payload, s *secret) ([]byte, error) {
	image, err := hashImage(ctx, source.Image)
	if err != nil {
		return nil, err
	}
	var base, previous *hashedImage
	mayBeInUse := false
	defer func() {
		if !mayBeInUse {
			image.free()
			base.free()
			previous.free()
		}
	}()
	model := packer{image: image, quick: o.Quick, window: payload.Window}
	if source.Base != nil {
		if base, err = hashImage(ctx, source.Base); err != nil {
			return nil, err
		}
		kept := map[verity.Hash]bool{}
		for _, leaf := range image.leaves {
			kept[leaf] = true
		}
		if model.likeness, err = newLikeness(base, kept); err != nil {
			return nil, err
		}
		payload.Base.Hash = listedHash(payload, s, base.hash)
	}
	if o.Previous != nil && base == nil && source.Name == manifest.RootName {
		if previous, err = hashImage(ctx, o.Previous); err != nil {
			return nil, err
		}
		model.previous = newPredecessor(previous)
	}
	if base == nil && needsAnchors(image, model.previous) {
		// What seems fresh may only have moved.
		model.isAnchored, model.previous = true, nil
		payload.Window = cmp.Or(o.window, anchoredWindow)
		model.window = payload.Window
	}
	cut := newCutter(image, base, payload.Window)
	cut.noRepeats, cut.patches = payload.To.IsStream(), o.Patches && base != nil
	model.patches = cut.patches
	index, err := packSegments(ctx, spool, cut, model, payload, o.Progress)
	// A failure does not wait for the other packers.
	mayBeInUse = err != nil
	payload.Hash, payload.IndexHash = listedHash(payload, s, image.hash), s.blind(payload.IndexHash)
	return index, err
}

// body reads each payload's index and data, as they are stored.
func body(payloads []manifest.Payload, indexes [][]byte, spool io.ReaderAt, s *secret) io.Reader {
	var pieces []io.Reader
	var offset int64
	for i, p := range payloads {
		pieces, offset = append(pieces, bytes.NewReader(indexes[i]), io.NewSectionReader(spool, offset, p.DataSize)), offset+p.DataSize
	}
	if s == nil {
		return io.MultiReader(pieces...)
	}
	return &cipherStream{source: io.MultiReader(pieces...), secret: s}
}

// packSegments writes the payload's data, fills in its sizes, and returns its index.
func packSegments(ctx context.Context, data io.Writer, cut *cutter, model packer, payload *manifest.Payload, progress func(string, int64, int64)) (index []byte, err error) {
	entries := indexWriter{patches: cut.patches}
	packers := pipeline.Items(min(runtime.GOMAXPROCS(0), 16)+1, func() *packer { return new(model) })
	err = pipeline.Run(ctx, packers, pipeline.Stages[*packer]{
		Next: func(p *packer) (bool, error) { return cut.next(&p.segment), nil },
		Work: (*packer).pack,
		Commit: func(p *packer) error {
			entries.add(&p.segment)
			payload.DataSize += int64(len(p.stored))
			if progress != nil {
				progress(payload.Name, min(p.end*blockSize, payload.Size), payload.Size)
			}
			_, err := data.Write(p.stored)
			return err
		},
	})
	index = entries.flush()
	payload.IndexSize, payload.IndexHash = int64(len(index)), sha256.Sum256(index)
	return index, err
}
