package overlay

import (
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"path"
	"path/filepath"
	"slices"

	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/inroot"
)

// Change is one way in which an upper layer differs from its image.
type Change struct {
	Path string `json:"path"`
	// Kind is "added", "edited", "deleted", or "attributes" for mode, owner and xattrs.
	Kind string `json:"kind"`
}

// defaults is what an image has, by absolute path.
type defaults interface {
	lookup(name string) (sum fingerprint, found bool, err error)
	list(dir string) ([]string, error)
}

// mounted is an image that is still there to look at.
type mounted string

// lstat returns nil for what is missing. As in an overlay, a link on the way leads nowhere.
func (m mounted) lstat(name string) (*file, error) {
	parent, err := inroot.Dir(m).Resolve(path.Dir(name))
	if err != nil || parent != path.Dir(name) {
		return nil, nil //nolint:nilerr // A path that cannot be followed has nothing at its end.
	}
	f, err := lstat(filepath.Join(string(m), name))
	if isAbsent(err) {
		return nil, nil
	}
	return f, err
}

func (m mounted) lookup(name string) (fingerprint, bool, error) {
	f, err := m.lstat(name)
	if f == nil {
		return fingerprint{}, false, err
	}
	sum, err := f.fingerprint()
	return sum, true, err
}

func (m mounted) list(dir string) ([]string, error) {
	if f, err := m.lstat(dir); f == nil || !f.isDir() {
		return nil, err
	}
	return inroot.List(filepath.Join(string(m), dir))
}

// recorded is what was noted of an image's /etc.
type recorded map[string]fingerprint

func (r recorded) lookup(name string) (fingerprint, bool, error) {
	sum, found := r[name]
	return sum, found, nil
}

func (r recorded) list(dir string) (names []string, _ error) {
	for _, name := range slices.Sorted(maps.Keys(r)) {
		if path.Dir(name) == dir {
			names = append(names, path.Base(name))
		}
	}
	return names, nil
}

// recordDefaults leaves the identity files out, so that a merge takes them for the user's.
func recordDefaults(to, slot string, identity []string) error {
	record := recorded{}
	err := filepath.WalkDir(filepath.Join(slot, "etc"), func(name string, _ fs.DirEntry, err error) error {
		var f *file
		if err == nil {
			f, err = lstat(name)
		}
		if err == nil && !slices.Contains(identity, name[len(slot):]) {
			record[name[len(slot):]], err = f.fingerprint()
		}
		return err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	raw, err := json.Marshal(record)
	if err != nil {
		return err
	}
	return atomicfile.Write(to, 0o600, raw)
}

// Changes lists what the upper directory of the overlay at mountPoint changes or
// hides of the image mounted at slot. Parents come before their entries.
func Changes(slot, mountPoint, upper string) ([]Change, error) {
	c := comparison{image: mounted(slot)}
	err := c.compare(mountPoint, upper, false)
	return c.changes, err
}

type comparison struct {
	image   defaults
	changes []Change
}

// compare looks at the upper entry for name. hidden is true below an opaque directory.
func (c *comparison) compare(name, upper string, hidden bool) error {
	f, err := lstat(upper)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if f.isWhiteout() {
		c.changes = append(c.changes, Change{name, "deleted"})
		return nil
	}
	if kind, err := c.kindOfChange(name, f); err != nil {
		return err
	} else if kind != "" {
		c.changes = append(c.changes, Change{name, kind})
	}
	if !f.isDir() {
		return nil
	}
	entries, err := inroot.List(upper)
	if err != nil {
		return err
	}
	if hidden = hidden || f.opaque; hidden {
		below, err := c.image.list(name)
		if err != nil {
			return err
		}
		for _, entry := range below {
			if !slices.Contains(entries, entry) {
				c.changes = append(c.changes, Change{path.Join(name, entry), "deleted"})
			}
		}
	}
	for _, entry := range entries {
		if err := c.compare(path.Join(name, entry), filepath.Join(upper, entry), hidden); err != nil {
			return err
		}
	}
	return nil
}

func (c *comparison) kindOfChange(name string, f *file) (string, error) {
	original, found, err := c.image.lookup(name)
	if err != nil || !found {
		return "added", err
	}
	switch sum, err := f.fingerprint(); {
	case err != nil || sum == original:
		return "", err
	case sum.Content != original.Content:
		return "edited", nil
	}
	return "attributes", nil
}
