package rootfs

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// endless streams headers, and then zeros for ever. header returns nil after the last.
func endless(t *testing.T, header func(i int) *tar.Header) io.Reader {
	reader, writer := io.Pipe()
	t.Cleanup(func() { _ = reader.Close() })
	go func() {
		archive := tar.NewWriter(writer)
		var err error
		for i := 0; header(i) != nil && err == nil; i++ {
			err = archive.WriteHeader(header(i))
		}
		_ = writer.Close()
	}()
	return io.MultiReader(reader, pattern{})
}

func TestARootPastALimitIsRefused(t *testing.T) {
	folders := func(depth, count int) func(int) *tar.Header {
		return func(i int) *tar.Header {
			if i == count {
				return nil
			}
			return &tar.Header{Name: fmt.Sprint(i, strings.Repeat("/a", depth)), Typeflag: tar.TypeDir}
		}
	}
	for want, header := range map[string]func(int) *tar.Header{
		"starts with more than 64.0 MiB of zeros": folders(0, 0),
		"64.0 MiB follow the archive's end":       folders(0, 1),
		"more than 500000 folders":                folders(100, -1),
		"have more than 256.0 MiB together":       folders(2000, -1),
	} {
		_, err := Open(t.Context(), "-", Options{Stdin: endless(t, header), TempDir: t.TempDir()})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestZerosCountOnlyInARow(t *testing.T) {
	source := io.MultiReader(bytes.NewReader([]byte{1}), pattern{})
	u := &unpacking{Reader: source, ctx: t.Context(), done: 2 * mostZeros, zeros: mostZeros}
	_, err := io.CopyN(io.Discard, u, 1<<20)
	testkit.Check(t, err)
	u.zeros = mostZeros
	if _, err := io.CopyN(io.Discard, u, 1); err == nil {
		t.Error("the zeros were taken")
	}
}
