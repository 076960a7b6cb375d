package diskplan

import (
	"bytes"
	"crypto"
	"io"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/testing/powercut"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func TestAfterAnyCutADiskIsWholeOrBlank(t *testing.T) {
	const size = 8 << 20
	plan := Plan{Size: 6 << 20, SectorSize: 512, Extents: []Extent{{0, 20 << 10}, {1 << 20, 64 << 10}, {6<<20 - 4096, 4096}}}
	content := testkit.Random(1, 88<<10)
	_, key := testkit.Key("installer")
	var packed bytes.Buffer
	testkit.Check(t, bundle.Write(t.Context(), &packed, bundle.WriteOptions{
		Release: manifest.Manifest{Compatible: "installer", Version: "1"}, Image: testkit.Section(content), Signers: []crypto.Signer{key},
	}))
	head, err := manifest.Read(bytes.NewReader(packed.Bytes()))
	testkit.Check(t, err)
	plan.Bundle = head.Hash
	write := func(disk *powercut.Disk) {
		reader, err := plan.Open(bytes.NewReader(packed.Bytes()))
		testkit.Check(t, err)
		testkit.Check(t, plan.Write(t.Context(), disk, reader, func(string, int64, int64) {}))
	}
	holds := func(disk *powercut.Disk) []byte {
		got, _ := io.ReadAll(io.NewSectionReader(Joined{disk, plan.Extents}, 0, int64(len(content))))
		return got
	}
	start, cuts, torn := powercut.Load(nil, size), 0, 0
	_, trace := start.Record(write)
	for cut := range powercut.Cuts(start, trace, 4) {
		cuts++
		switch got := holds(cut.Disk); {
		case bytes.Equal(got, content) && !IsBlank(cut.Disk):
		case !cut.Finished && IsBlank(cut.Disk):
			if write(cut.Disk); !bytes.Equal(holds(cut.Disk), content) {
				t.Fatalf("%s: a second run does not finish it", cut.When)
			}
		case strings.Contains(cut.When, "at offset 0x0, torn at byte 0 "):
			torn++
		default:
			t.Errorf("%s: neither whole nor blank", cut.When)
		}
	}
	t.Logf("%d cuts, of which %d tear the first sector", cuts, torn)
	for _, offset := range []int64{0, 1024, 1<<20 - 1, size - 1} {
		used := powercut.Load(nil, size)
		if _, _ = used.WriteAt([]byte{1}, offset); IsBlank(used) {
			t.Errorf("a disk with a byte at %d counts as blank", offset)
		}
	}
}
