package bundle

import (
	"context"
	"io"

	"github.com/twinboot/twinboot/images/manifest"
)

// Ranges reads any part of a bundle, for several goroutines at once.
type Ranges interface {
	// ReadRange fills p, or fails.
	ReadRange(ctx context.Context, p []byte, offset int64) error
}

// FileRanges reads a bundle that is in a file.
func FileRanges(file io.ReaderAt) Ranges { return fileRanges{file} }

type fileRanges struct{ file io.ReaderAt }

func (f fileRanges) ReadRange(_ context.Context, p []byte, offset int64) error {
	if n, err := f.file.ReadAt(p, offset); n < len(p) {
		return manifest.ReadError(err)
	}
	return nil
}

// A rangesFile is the reverse.
type rangesFile struct {
	ctx    context.Context
	ranges Ranges
}

func (f rangesFile) ReadAt(p []byte, offset int64) (int, error) {
	if err := f.ranges.ReadRange(f.ctx, p, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}
