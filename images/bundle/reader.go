// Package bundle writes and reads update bundles, as docs/bundle-format.md specifies.
// Faults of a bundle are reported with the errors of package manifest.
package bundle

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"runtime"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/pipeline"
)

// Trust says which bundles to accept.
type Trust struct {
	Keys []ed25519.PublicKey
	// Hash, if set, is the only bundle hash to accept.
	Hash *verity.Hash
	// HashSuffices lets a matching Hash stand in for a trusted signature.
	HashSuffices bool
}

func (t Trust) check(head *manifest.Head) (ed25519.PublicKey, error) {
	if t.Hash != nil && *t.Hash != head.Hash {
		return nil, fmt.Errorf("%w: its bundle hash is %s, not the expected %s", manifest.ErrUntrusted, head.Hash, t.Hash)
	}
	key, err := head.SignedBy(t.Keys)
	if t.Hash != nil && t.HashSuffices {
		return key, nil
	}
	return key, err
}

// Reader reads a bundle whose head is trusted.
type Reader struct {
	*manifest.Head
	// Key is the trusted key that signed it, or nil if its hash stood in.
	Key ed25519.PublicKey

	source io.Reader
	index  []byte
}

// NewReader reads the head of a bundle from source, and checks that it is trusted.
func NewReader(source io.Reader, trust Trust) (*Reader, error) {
	head, err := manifest.Read(source)
	if err != nil {
		return nil, err
	}
	key, err := trust.check(head)
	if err != nil {
		return nil, err
	}
	if err := head.Check(manifest.FeatureDelta); err != nil {
		return nil, err
	}
	if len(head.Payloads) != 1 || head.Root() == nil {
		return nil, fmt.Errorf("%w: it has payloads other than one root image", manifest.ErrUnsupported)
	}
	return &Reader{Head: head, Key: key, source: source}, nil
}

// Size is the length of the whole bundle.
func (r *Reader) Size() int64 { return r.dataOffset() + r.Root().DataSize }

func (r *Reader) dataOffset() int64 { return int64(len(r.Raw)) + r.Root().IndexSize }

// ReadIndex reads and checks the index, unless that has been done.
func (r *Reader) ReadIndex() error {
	if r.index != nil {
		return nil
	}
	index := make([]byte, r.Root().IndexSize)
	if _, err := io.ReadFull(r.source, index); err != nil {
		return manifest.ReadError(err)
	}
	if sha256.Sum256(index) != r.Root().IndexHash {
		return fmt.Errorf("%w: its index does not match the signed manifest: copy it again", manifest.ErrDamaged)
	}
	segments := newIndexReader(index, r.Root())
	for s := new(segment); ; {
		more, err := segments.next(s)
		if err != nil {
			return err
		}
		if !more {
			r.index = index
			return nil
		}
	}
}

// CheckFile checks every stored byte of the same bundle in file, without
// decoding it. That is quick, and tells early whether Extract would find damage.
func (r *Reader) CheckFile(ctx context.Context, file io.ReaderAt) error {
	if err := r.ReadIndex(); err != nil {
		return err
	}
	type item struct {
		segment
		buffer []byte
	}
	segments := newIndexReader(r.index, r.Root())
	items := pipeline.Items(runtime.GOMAXPROCS(0), func() *item { return &item{buffer: make([]byte, 128<<10)} })
	err := pipeline.Run(ctx, items, pipeline.Stages[*item]{
		Next: func(it *item) (bool, error) { return segments.next(&it.segment) },
		Work: func(it *item) error {
			sum := sha256.New()
			n, err := io.CopyBuffer(sum, io.NewSectionReader(file, r.dataOffset()+it.offset, it.storedSize()), it.buffer)
			switch {
			case err != nil:
				return err
			case n < it.storedSize():
				return manifest.ReadError(io.EOF)
			}
			return r.checkStored(&it.segment, sum.Sum(nil))
		},
		Commit: func(*item) error { return nil },
	})
	if err != nil {
		return err
	}
	return checkEnd(io.NewSectionReader(file, r.Size(), 1))
}

// CheckStream is CheckFile for the rest of the stream. It is all that can be done for a delta without its base.
func (r *Reader) CheckStream(ctx context.Context) error {
	if err := r.ReadIndex(); err != nil {
		return err
	}
	for segments, s := newIndexReader(r.index, r.Root()), new(segment); ctx.Err() == nil; {
		if more, err := segments.next(s); !more {
			return errors.Join(err, checkEnd(r.source))
		}
		sum := sha256.New()
		if _, err := io.CopyN(sum, r.source, s.storedSize()); err != nil {
			return manifest.ReadError(err)
		}
		if err := r.checkStored(s, sum.Sum(nil)); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}

// CheckSize compares the bundle's length with that of the file that should hold it.
func (r *Reader) CheckSize(size int64) error {
	switch {
	case size < r.Size():
		return manifest.ReadError(io.EOF)
	case size > r.Size():
		return errTrailing
	}
	return nil
}

// FromBase is how many bytes of the image a static delta copies from its base. ReadIndex comes first.
func (r *Reader) FromBase() (size int64) {
	for segments, s := newIndexReader(r.index, r.Root()), new(segment); ; size += s.blocksOf(runBase) * blockSize {
		if more, _ := segments.next(s); !more {
			return size
		}
	}
}

var errTrailing = fmt.Errorf("%w: other data follows its end: copy it again", manifest.ErrDamaged)

func (r *Reader) checkStored(s *segment, sum []byte) error {
	if [sha256.Size]byte(sum) == s.storedHash {
		return nil
	}
	start := r.dataOffset() + s.offset
	return fmt.Errorf("%w: bytes %d to %d do not match the signed manifest: copy it again", manifest.ErrDamaged, start, start+s.storedSize())
}

func checkEnd(source io.Reader) error {
	switch _, err := io.ReadFull(source, make([]byte, 1)); {
	case err == nil:
		return errTrailing
	case !errors.Is(err, io.EOF):
		return err
	}
	return nil
}
