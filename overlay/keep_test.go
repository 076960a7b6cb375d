package overlay

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// plant makes a file for each entry, or a link for an entry like "NAME -> TARGET", in a new directory.
func plant(t *testing.T, entries ...string) string {
	root := t.TempDir()
	for _, entry := range entries {
		name, target, isLink := strings.Cut(entry, " -> ")
		path := testkit.WriteFile(t, filepath.Join(root, name), "content")
		if isLink {
			testkit.Check(t, errors.Join(os.Remove(path), os.Symlink(target, path)))
		}
	}
	return root
}

func TestKeptFilesAreFoundThroughLinks(t *testing.T) {
	want := []string{
		"absolute -> /data/v3", "relative -> v2", "twinboot/layers/new/upper/etc/id -> ../data/serial",
		"serial", "v2/key", "v3/key",
		"twinboot/machine-id", "twinboot/persist/upper/var/home/me/key",
	}
	had := slices.Concat(want, []string{"v2/other", "twinboot/persist/upper/var/log", "loop -> loop"})
	had[2] = strings.Replace(had[2], "new", "last", 1)
	plan := Plan{Slot: plant(t, "home -> var/home", "var/x"), Data: plant(t, had...), Image: "new"}
	testkit.WriteFile(t, filepath.Join(plan.Data, indexFile), `{"last": "last", "merged": {}}`)

	patterns := []string{"/data/rel*/key", "/data/absolute/key", "/etc/id", "/home/*/key", "/data/missing/x"}
	kept, err := Gather(plan, patterns)
	testkit.Check(t, err)
	stored, err := json.Marshal(kept)
	testkit.Check(t, errors.Join(err, json.Unmarshal(stored, &kept)))
	plan.Data = t.TempDir()
	testkit.Check(t, kept.Restore(plan))

	var got []string
	testkit.Check(t, filepath.WalkDir(plan.Data, func(path string, entry fs.DirEntry, err error) error {
		if target, _ := os.Readlink(path); err == nil && !entry.IsDir() {
			got = append(got, strings.TrimSuffix(path[len(plan.Data)+1:]+" -> "+target, " -> "))
		}
		return err
	}))
	want = slices.Sorted(slices.Values(append(want, restoredFile)))
	if !slices.Equal(got, want) {
		t.Errorf("\n got %q\nwant %q", got, want)
	}
}
