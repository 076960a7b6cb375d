package rootfs

import (
	"bytes"
	"context"
	"fmt"
	"io"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/text"
)

// The limits of a root, which docs/building.md states. They bound the memory of a build, and the time until a refusal.
const (
	mostEntries = 2_000_000
	mostFolders = 500_000
	longestName = 255
	longestPath = unix.PathMax - 1
	// mostText is for all paths, targets of links and attributes together.
	mostText = 256 << 20
	// mostPadding is for zeros before a stream's first byte, or behind an archive's end, and mostZeros for any in a row.
	mostPadding = 64 << 20
	mostZeros   = 16 << 30
)

var errTooLarge = fmt.Errorf("it holds more than %s, which is the limit for a root", text.Size(manifest.MaxImageSize))

// A tally counts what a tree keeps in memory.
type tally struct{ entries, folders, text int64 }

func (t *tally) add(isFolder bool, textSize int) error {
	t.entries, t.text = t.entries+1, t.text+int64(textSize)
	if isFolder {
		t.folders++
	}
	switch {
	case t.entries > mostEntries:
		return fmt.Errorf("it has more than %d entries, which is the limit", mostEntries)
	case t.folders > mostFolders:
		return fmt.Errorf("it has more than %d folders, which is the limit", mostFolders)
	case t.text > mostText:
		return fmt.Errorf("its paths, links and attributes have more than %s together, which is the limit", text.Size(mostText))
	}
	return nil
}

// An unpacking is what comes out of a decompressor. A few bytes of input may last for minutes, so it is watched too.
type unpacking struct {
	io.Reader
	ctx context.Context //nolint:containedctx // It lasts for one read of a root.
	// done counts all bytes, and zeros the latest that were zero.
	done, zeros int64
}

func (u *unpacking) Read(p []byte) (int, error) {
	if err := context.Cause(u.ctx); err != nil {
		return 0, err
	}
	n, err := u.Reader.Read(p[:min(len(p), len(zeros))])
	u.done, u.zeros = u.done+int64(n), u.zeros+int64(n)
	if !bytes.Equal(p[:n], zeros[:n]) {
		u.zeros = 0
	}
	switch {
	case u.zeros == u.done && u.zeros > mostPadding:
		return 0, fmt.Errorf("it starts with more than %s of zeros, which is the limit: it is no root", text.Size(mostPadding))
	case u.zeros > mostZeros:
		return 0, fmt.Errorf("it has more than %s of zeros in a row, which is the limit for a compressed root: "+
			"unpack it first", text.Size(mostZeros))
	}
	return n, err
}
