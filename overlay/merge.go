package overlay

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/atomicfile"
)

// mergeEtc carries what really changed in /etc of the layer at source into
// upper, which has no /etc yet and will lie over slot.
func mergeEtc(source, upper, slot string) error {
	// Without the record every file counts as changed, which keeps too much and loses nothing.
	old := recorded{}
	raw, err := os.ReadFile(filepath.Join(source, defaultsFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	_ = json.Unmarshal(raw, &old)
	m := merge{from: filepath.Join(source, "upper"), to: upper, image: mounted(slot)}
	c := comparison{image: old}
	err = c.compare("/etc", filepath.Join(m.from, "etc"), false)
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
	return makeDirLike(filepath.Join(m.to, dir), model.path)
}

// identityFiles returns the regular files of an image that match the patterns.
func identityFiles(slot string, patterns []string) (names []string) {
	for _, pattern := range patterns {
		matches, _ := fs.Glob(os.DirFS(slot), pattern[1:])
		for _, match := range matches {
			if f, _ := mounted(slot).lstat("/" + match); f != nil && f.kind() == unix.S_IFREG {
				names = append(names, "/"+match)
			}
		}
	}
	return names
}

// adopt copies files of the image into its upper layer, unless that has its own.
func adopt(upper, slot string, names []string) error {
	m := merge{from: slot, to: upper, image: mounted(slot)}
	for _, name := range names {
		if _, err := os.Lstat(filepath.Join(upper, name)); errors.Is(err, fs.ErrNotExist) {
			if err := m.adoptFile(name); err != nil {
				return err
			}
		}
	}
	return nil
}

// adoptFile copies through a draft, because with no merge to start again, half a copy would stay.
func (m merge) adoptFile(name string) error {
	draft := filepath.Join(m.to, "..", "draft")
	f, err := lstat(filepath.Join(m.from, name))
	if err != nil {
		return err
	}
	if err := errors.Join(m.makeParent(name), os.RemoveAll(draft), f.copyTo(draft), atomicfile.SyncFS(m.to)); err != nil {
		return err
	}
	return os.Rename(draft, filepath.Join(m.to, name))
}
