package bundle

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/twinboot/twinboot/internal/format/patch"
	"github.com/twinboot/twinboot/internal/format/zblock"
)

// A packer compresses one segment at a time.
type packer struct {
	segment
	image  *hashedImage
	window int64
	quick  bool
	// previous may be nil.
	previous *predecessor
	// isAnchored lets a device find the image's data at any offset. anchors has the segment's table.
	isAnchored bool
	anchors    []byte
	// likeness is set for a delta.
	likeness *likeness
	patches  bool
	maker    patch.Maker
	// stored is the result: the piece lists, then the data.
	stored []byte

	encoder, freshEncoder *zblock.Encoder
	decoder               zblock.Decoder
	content, data         []byte
	// alt is the frame as some device would build it.
	alt []byte
}

func (p *packer) pack() (err error) {
	p.stored = p.stored[:0]
	if p.isUnchanged {
		return nil
	}
	if p.encoder == nil {
		if p.encoder, err = p.newEncoder(); err != nil {
			return err
		}
		if p.decoder, err = zblock.NewDecoder(1); err != nil {
			return err
		}
	}
	if p.likeness != nil {
		err = p.packDelta()
	} else {
		err = p.packGroups()
	}
	p.listSize, p.dataSize = int64(len(p.stored)), int64(len(p.data))
	p.stored = append(p.stored, p.data...)
	p.storedHash = sha256.Sum256(p.stored)
	return err
}

func (p *packer) newEncoder() (*zblock.Encoder, error) {
	if p.quick {
		return zblock.NewEncoder(zstd.SpeedDefault, int(p.window))
	}
	return zblock.NewEncoder(zstd.SpeedBestCompression, int(p.window))
}

func (p *packer) restart() {
	p.encoder.Reset()
	p.stored, p.data, p.alt = p.stored[:0], p.data[:0], zblock.StartFrame(p.alt[:0])
}

// appendStored appends the segment's stored blocks.
func (p *packer) appendStored(content []byte) (_ []byte, err error) {
	for _, e := range p.storedExtents() {
		if content, err = p.image.appendBlocks(content, e); err != nil {
			return nil, err
		}
	}
	return content, nil
}

// packDelta compresses the stored blocks after similar ones of the base, which are then dropped.
func (p *packer) packDelta() error {
	p.restart()
	content, err := p.appendStored(nil)
	if err != nil {
		return err
	}
	p.content, p.context = p.content[:0], p.likeness.choose(content, p.window/blockSize-(p.end-p.start-p.blocksOf(runZero)))
	for _, e := range p.context {
		if p.content, err = p.likeness.base.appendBlocks(p.content, e); err != nil {
			return err
		}
	}
	for piece := range slices.Chunk(p.content, zblock.MaxContent) {
		if _, err := p.encoder.Append(nil, piece); err != nil {
			return err
		}
		p.alt = append(zblock.AppendRawHeader(p.alt, len(piece)), piece...)
	}
	parts, err := p.asPatch(content)
	if err != nil {
		return err
	}
	for _, part := range parts {
		p.content = append(p.content, part...)
		for piece := range slices.Chunk(part, zblock.MaxContent) {
			if p.data, err = p.encoder.Append(p.data, piece); err != nil {
				return err
			}
		}
	}
	p.alt = append(p.alt, p.data...)
	return p.selfTest()
}

// asPatch returns the parts of a patch from the context to content, or if that will not do, content.
func (p *packer) asPatch(content []byte) ([][]byte, error) {
	if !p.patches || len(p.context) == 0 {
		return [][]byte{content}, nil
	}
	parts := p.maker.Make(content, p.content)
	whole, applied := slices.Concat(parts...), make([]byte, len(content))
	if len(whole) > len(content) {
		return [][]byte{content}, nil
	}
	if err := patch.Apply(applied, p.content, whole); err != nil || !bytes.Equal(applied, content) {
		return nil, fmt.Errorf("a bug in twinboot: the patch at block %d does not apply", p.start)
	}
	p.patchSize = int64(len(whole))
	return parts, nil
}

// selfTest keeps an encoder fault from being signed and shipped.
func (p *packer) selfTest() error {
	decoded := make([]byte, len(p.content), len(p.content)+2*zblock.MaxContent)
	frames := [][]byte{p.alt}
	if p.likeness == nil {
		frames = append(frames, slices.Concat(zblock.StartFrame(nil), p.data))
	}
	for _, frame := range frames {
		err := p.decoder.Decode(decoded, zblock.EndFrame(frame))
		if err == nil && !bytes.Equal(decoded, p.content) {
			err = errors.New("other bytes came out")
		}
		if err != nil {
			return fmt.Errorf("a bug in twinboot: the segment at block %d does not decode: %w", p.start, err)
		}
	}
	return nil
}
