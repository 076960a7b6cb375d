package parttable

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testkit"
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
		"label: gpt\nstart=1MiB,size=1MiB,name=één\nstart=4MiB,size=2MiB,name=two\n": {{1, "één", mib, mib}, {2, "two", 4 * mib, 2 * mib}},
		"label: dos\n1MiB,1MiB\n2MiB,8MiB,E\n3MiB,1MiB\n5MiB,2MiB\n":                 {{1, "", mib, mib}, {5, "", 3 * mib, mib}, {6, "", 5 * mib, 2 * mib}},
	} {
		if got, err := Read(sfdisk(t, script), 0); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: %v, %v", script, got, err)
		}
	}
}
