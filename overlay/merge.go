package overlay

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/format/accounts"
	"github.com/twinboot/twinboot/internal/state/conflict"
)

// A merge copies the device's changes to /etc from one layer into a draft, which has no /etc yet.
// A file counts as changed only if it differs from the old image's.
type merge struct {
	draft draft
	// from is the source layer, and next is the image that will lie below the draft.
	from, next tree
	// base records the image that lay below from. If there is no record, base is empty, and every
	// file counts as changed: the merge then carries too much, but loses nothing.
	base *recorded
	// follow has the paths that are never carried, and identity has the files that are always carried.
	follow, identity []string
	// report is called for each conflict.
	// If the device's version gives way, keep copies it to a path. Else keep is nil.
	report   func(n conflict.Note, keep func(path string) error) error
	progress func()
	copier   copier
	// patient makes the merge fail at an unreadable inode or folder, so that e2fsck can mend it before the next
	// boot tries again. Otherwise the merge goes on without it.
	patient bool
}

// A structureError is a failure to read an inode or a folder. It may cost many files, and e2fsck may mend it.
type structureError struct{ error }

func (e structureError) Unwrap() error { return e.error }

func (m *merge) run() error {
	err := m.visit(etcDir, false)
	if err == nil {
		err = m.draft.hide(m.next.place(etcStamp))
	}
	if err != nil {
		return fmt.Errorf("merge /etc: %w", err)
	}
	return nil
}

func (m *merge) target(name string) string { return m.draft.upper + m.next.place(name) }

// isOutOfRoom reports whether the partition is full or read-only. Every further file
// would fail too, so the whole step must wait for a later boot.
func isOutOfRoom(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EROFS)
}

// visit carries one path, with all below it. hidden is true below an opaque directory.
func (m *merge) visit(name string, hidden bool) error {
	m.progress()
	if name == etcStamp || slices.Contains(m.follow, name) {
		return nil
	}
	f, err := lstat(m.from.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err == nil {
		err = m.carry(name, f, hidden)
	} else {
		err = structureError{err}
	}
	if err == nil || isOutOfRoom(err) || m.patient && errors.As(err, new(structureError)) {
		return err
	}
	if target := m.target(name); !isDir(target) {
		_ = os.Remove(target)
	}
	return m.note(name, conflict.Release, lostReason(err), nil)
}

func lostReason(err error) string { return "the device's version is lost: " + rootCause(err) }

func (m *merge) note(name, shows, reason string, keep func(string) error) error {
	return m.report(conflict.Note{Path: []byte(name), Shows: shows, Reason: reason}, keep)
}

func (m *merge) carry(name string, f *file, hidden bool) error {
	if f.isWhiteout() {
		return m.carryDeletion(name)
	}
	sum, err := f.fingerprint()
	if err != nil {
		return err
	}
	was := m.base.entries[name]
	changed := sum != was.fingerprint || !f.isDir() && f.stat.Nlink > 1
	// If the release's entry cannot be read, it counts as absent, and the device's version is carried.
	next, _ := m.next.lstat(name)
	if next != nil && next.sort() != f.sort() {
		if before := m.base.sortAt(name, next.sort()); before != "" && before != next.sort() {
			return m.giveWay(name, f, before, next.sort())
		}
	}
	if changed {
		if err := m.carryChanged(name, f, sum, next); err != nil {
			return err
		}
	}
	if !f.isDir() {
		return nil
	}
	return m.carryEntries(name, f, hidden || f.opaque)
}

func (m *merge) carryEntries(name string, dir *file, hidden bool) error {
	entries, err := list(dir.path)
	if err != nil {
		return structureError{err}
	}
	if hidden {
		for _, gone := range missingFrom(entries, m.base.children[name]) {
			err = cmp.Or(err, m.carryDeletion(path.Join(name, gone)))
		}
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		err = m.visit(path.Join(name, entries[i]), hidden)
	}
	return err
}

// carryDeletion hides the release's entry at a path that the device has deleted. If the release has
// changed the entry's sort, it is not the entry that was deleted, and stays.
func (m *merge) carryDeletion(name string) error {
	next, _ := m.next.lstat(name)
	if slices.Contains(m.follow, name) {
		return nil
	}
	if next == nil {
		// A provisioned file may be there.
		return m.draft.hide(m.next.place(name))
	}
	if before := m.base.sortAt(name, next.sort()); before != "" && before != next.sort() {
		return nil
	}
	return m.draft.hide(m.next.place(name))
}

func (m *merge) carryChanged(name string, f *file, sum fingerprint, next *file) error {
	if err := m.draft.makeParent(m.next.place(name)); err != nil {
		return err
	}
	was, target := m.base.entries[name], m.target(name)
	if accounts.IsFile(name) && f.isRegular() && next != nil && next.isRegular() {
		if theirs, err := readFile(next.path); err == nil {
			return m.mergeAccounts(name, f, next, theirs, sum.Attributes != was.Attributes)
		}
	}
	if err := m.copier.copy(f, target); err != nil {
		return err
	}
	if f.sort() == sortLink && m.from.etc != m.next.etc && name != etcDir {
		if err := repoint(f, m.from, name, target); err != nil {
			return err
		}
	}
	if next == nil || f.isDir() && next.isDir() || name == machineIDPath ||
		accounts.IsBackup(name) || slices.Contains(m.identity, name) {
		return nil
	}
	switch theirs, err := next.fingerprint(); {
	case err != nil || theirs.Content == was.Content || theirs.Content == sum.Content:
		return nil //nolint:nilerr // An unreadable file of the release is no conflict.
	case f.sort() != next.sort():
		reason := fmt.Sprintf("the device has a %s here, and the release a %s", f.sort(), next.sort())
		return m.note(name, conflict.Device, reason, nil)
	}
	return m.note(name, conflict.Device, "both the device and the release have changed it", nil)
}

func (m *merge) mergeAccounts(name string, f, next *file, theirs []byte, ownAttributes bool) error {
	ours, err := readFile(f.path)
	if err != nil {
		return err
	}
	merged, clashes := accounts.Merge(name, m.base.entries[name].Text, ours, theirs)
	for _, clash := range clashes {
		if err := m.note(name, conflict.Device, clash, nil); err != nil {
			return err
		}
	}
	model, target := next, m.target(name)
	if ownAttributes {
		model = f
	} else if bytes.Equal(merged, theirs) {
		return nil
	}
	if err := os.WriteFile(target, merged, 0o600); err != nil {
		return err
	}
	return model.copyAttributes(target)
}

// giveWay is for an entry whose sort the release has changed. The release's entry shows,
// and the device's changes to the old entry are saved as a conflict.
func (m *merge) giveWay(name string, f *file, before, after string) error {
	changed := changedBelow(f, name, m.base)
	if len(changed) == 0 {
		return nil
	}
	reason := fmt.Sprintf("the release has made a %s of this %s", after, before)
	return m.note(name, conflict.Release, reason, func(to string) error {
		return copySome(m.from, name, changed, to)
	})
}

// changedBelow returns the paths at and below name that differ from base. It leaves out folders and whiteouts.
func changedBelow(f *file, name string, base *recorded) (changed []string) {
	if !f.isDir() {
		if sum, err := f.fingerprint(); !f.isWhiteout() && err == nil && sum != base.entries[name].fingerprint {
			return []string{name}
		}
		return nil
	}
	entries, _ := list(f.path)
	for _, entry := range entries {
		if child, err := lstat(filepath.Join(f.path, entry)); err == nil {
			changed = append(changed, changedBelow(child, path.Join(name, entry), base)...)
		}
	}
	return changed
}

// copySome copies the named paths of a layer, and the folders between top and them. The copy of top is at to.
func copySome(layer tree, top string, names []string, to string) error {
	var c copier
	var place func(name string) error
	place = func(name string) error {
		if !inroot.Within(name, top) {
			return nil
		}
		target := to + name[len(top):]
		if isDir(target) {
			return nil
		}
		f, err := lstat(layer.path(name))
		if err := cmp.Or(err, place(path.Dir(name))); err != nil {
			return err
		}
		return c.copy(f, target)
	}
	var failures error
	for _, name := range names {
		failures = errors.Join(failures, place(name))
	}
	return failures
}

// rootCause returns an error's text without the paths of init's own mounts, which mean nothing to a user.
func rootCause(err error) string {
	if number := syscall.Errno(0); errors.As(err, &number) {
		return number.Error()
	}
	return err.Error()
}
