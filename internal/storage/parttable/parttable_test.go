package parttable

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/testkit"
)

const mib = 1 << 20

func sfdisk(t *testing.T, script string) *testkit.Memory {
	path := testkit.WriteFile(t, filepath.Join(t.TempDir(), "disk"), "")
	testkit.Check(t, os.Truncate(path, 12*mib))
	cmd := exec.Command("sfdisk", path)
	cmd.Stdin = strings.NewReader(script)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("sfdisk: %v\n%s", err, out)
	}
	return &testkit.Memory{Data: testkit.ReadFile(t, path)}
}

func TestReadsWhatSfdiskWrites(t *testing.T) {
	for script, want := range map[string][]Partition{
		"label: gpt\nstart=1MiB,size=1MiB,name=één\nstart=4MiB,size=2MiB,name=two\n": {{1, "één", mib, mib, false}, {2, "two", 4 * mib, 2 * mib, false}},
		"label: dos\n1MiB,1MiB\n2MiB,8MiB,E\n3MiB,1MiB\n5MiB,2MiB\n":                 {{1, "", mib, mib, false}, {5, "", 3 * mib, mib, false}, {6, "", 5 * mib, 2 * mib, false}},
	} {
		if got, err := Read(sfdisk(t, script), 0); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: %v, %v", script, got, err)
		}
	}
}

// cutDisk fails at one write, and leaves garbage in that write's first sector.
type cutDisk struct {
	*testkit.Memory
	writesLeft int
}

func (c *cutDisk) WriteAt(p []byte, off int64) (int, error) {
	if c.writesLeft--; c.writesLeft < 0 {
		_, _ = c.Memory.WriteAt(testkit.Random(1, 512), off)
		return 0, os.ErrClosed
	}
	return c.Memory.WriteAt(p, off)
}

func TestGrowSurvivesATornWriteAnywhere(t *testing.T) {
	small := sfdisk(t, "label: gpt\nfirst-lba: 34\nstart=1MiB,size=1MiB\nstart=4MiB,size=7MiB,name=data\n")
	for writes := range 5 {
		disk := testkit.NewMemory(40 * mib)
		copy(disk.Data, small.Data)
		if _, err := Grow(&cutDisk{disk, writes}, 512, Partition{2, "data", 4 * mib, 7 * mib, false}); (err == nil) != (writes == 4) {
			t.Fatalf("after %d writes: %v", writes, err)
		}
		_, err := Repair(disk, 512)
		testkit.Check(t, err)
		table, err := Read(disk, 512)
		testkit.Check(t, err)
		if grown, err := Grow(disk, 512, table[1]); err != nil || grown.Size != 35*mib {
			t.Errorf("after %d writes: %+v, %v", writes, grown, err)
		}
		if out := testkit.Run(t, "sgdisk", "-v", testkit.WriteFile(t, filepath.Join(t.TempDir(), "disk"), disk.Data)); !strings.HasPrefix(out, "\nNo problems found") {
			t.Errorf("after %d writes:\n%s", writes, out)
		}
	}
}

func TestGrowKeepsTheLastCopyOfALogicalPartitionsTable(t *testing.T) {
	disk := testkit.NewMemory(40 * mib)
	var entries []Entry
	for i := range int64(Primaries + 1) {
		entries = append(entries, Entry{Partition: Partition{Start: (2*i + 1) * mib, Size: mib}})
	}
	testkit.Check(t, WriteMBR(disk, entries))
	data := Partition{Number: 5, Start: 7 * mib, Size: mib}
	clear(disk.Data[data.Start-LogicalGap:][:512])

	_, _ = Grow(&cutDisk{disk, 0}, 512, data)
	if table, err := Read(disk, 512); err != nil || !slices.Contains(table, data) {
		t.Fatalf("after a cut: %+v, %v", table, err)
	}
	_, err := Repair(disk, 512)
	testkit.Check(t, err)
	if grown, err := Grow(disk, 512, data); err != nil || grown.Size != 33*mib {
		t.Errorf("after the repair: %+v, %v", grown, err)
	}
}

func TestGrowLeavesOtherLayoutsAlone(t *testing.T) {
	for _, script := range []string{"label: gpt\n1MiB,1MiB\n4MiB,1MiB\n", "label: dos\n1MiB,1MiB\n"} {
		disk := sfdisk(t, script)
		if _, err := Grow(disk, 512, Partition{1, "", mib, mib, false}); err != nil || disk.Written != 0 {
			t.Errorf("%q: %d bytes written, %v", script, disk.Written, err)
		}
	}
}
