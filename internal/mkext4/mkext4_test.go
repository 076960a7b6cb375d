package mkext4

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/testkit"
)

func TestE2fsckFindsNothing(t *testing.T) {
	for _, mib := range []int64{8, 64, 128, 129, 131, 256, 1000, 16384, 16390, 70000} {
		// The medium starts out dirty, as a card that is flashed without its holes does.
		path := testkit.WriteFile(t, filepath.Join(t.TempDir(), "data"), testkit.Random(1, MinSize))
		testkit.Check(t, os.Truncate(path, mib<<20))
		medium, err := blockdev.Open(path, os.O_RDWR)
		testkit.Check(t, err)
		testkit.Check(t, Format(medium, [16]byte{1, 2, 3}, "data"))
		testkit.Check(t, medium.Close())

		// It prints its version, five passes and a summary, and more only for a fault.
		if out := testkit.Run(t, "e2fsck", "-fn", path); strings.Count(out, "\n") != 7 {
			t.Errorf("%d MiB:\n%s", mib, out)
		}
		if mib == 256 {
			testkit.Run(t, "dumpe2fs", "-h", "-o", "superblock=32768", "-o", "blocksize=4096", path)
		}
	}
}
