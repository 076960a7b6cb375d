package overlay

import (
	"encoding/json"
	"fmt"
	"os"
	"path"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// mergeEtc carries what really changed in /etc of the layer at source into
// upper, which has no /etc yet and will lie over slot.
func mergeEtc(source, upper, slot string) error {
	// Without the record every file counts as changed, which keeps too much and loses nothing.
	old := recorded{}
	if raw, err := os.ReadFile(filepath.Join(source, defaultsFile)); err == nil {
		_ = json.Unmarshal(raw, &old)
	}
	m := merge{from: filepath.Join(source, "upper"), to: upper, image: mounted(slot)}
	c := comparison{image: old}
	err := c.compare("/etc", filepath.Join(m.from, "etc"), false)
	for i := 0; i < len(c.changes) && err == nil; i++ {
		err = m.apply(c.changes[i])
	}
	if err != nil {
		return fmt.Errorf("merge /etc: %w", err)
	}
	return nil
}

type merge struct {
	from, to string
	image    mounted
}

func (m merge) apply(change Change) error {
	if change.Kind != "deleted" {
		if err := m.makeParent(change.Path); err != nil {
			return err
		}
		f, err := lstat(filepath.Join(m.from, change.Path))
		if err != nil {
			return err
		}
		return f.copyTo(filepath.Join(m.to, change.Path))
	}
	// A whiteout with nothing below it would show as a broken entry.
	if below, err := m.image.lstat(change.Path); below == nil {
		return err
	}
	if err := m.makeParent(change.Path); err != nil {
		return err
	}
	return os.NewSyscallError("mknod", unix.Mknod(filepath.Join(m.to, change.Path), unix.S_IFCHR, 0))
}

// makeParent makes directories that did not change themselves, so they follow the new image.
func (m merge) makeParent(name string) error {
	dir := path.Dir(name)
	if _, err := os.Lstat(filepath.Join(m.to, dir)); err == nil || dir == "/" {
		return err
	}
	if err := m.makeParent(dir); err != nil {
		return err
	}
	model, err := m.image.lstat(dir)
	if err == nil && (model == nil || !model.isDir()) {
		model, err = lstat(filepath.Join(m.from, dir))
	}
	if err != nil {
		return err
	}
	return model.copyTo(filepath.Join(m.to, dir))
}
