package overlay

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/state/conflict"
)

const directDir = ownDir + "/direct"

// A store is the folder on the data partition that has the files of one direct path.
//
// An older init knows no stores, and may boot at any time. So the layer keeps a link to each entry at the top of
// the store, below the mount point. An entry moves by changing places with its link, in one rename that copies
// nothing. Wherever the power fails, the overlay therefore shows every file.
type store struct {
	data string
	// path is the direct path, and dir is the store's folder within data.
	path, dir string
}

func storeOf(data, name string) store {
	flat := strings.NewReplacer("%", "%25", "-", "%2d", "/", "-").Replace(name[1:])
	return store{data, name, directDir + "/" + flat}
}

// storedPaths returns the paths that have a store, sorted.
func storedPaths(data string) (paths []string) {
	if data == "" {
		return nil
	}
	names, _ := list(filepath.Join(data, directDir))
	for _, flat := range names {
		name := path.Clean("/" + strings.NewReplacer("%25", "%", "%2d", "-", "-", "/").Replace(flat))
		if name != "/" && isDir(storeOf(data, name).files()) {
			paths = append(paths, name)
		}
	}
	slices.Sort(paths)
	return paths
}

// files is where init sees the store's files, and onDevice is where the running system sees them.
func (s store) files() string    { return filepath.Join(s.data, s.dir, "files") }
func (s store) onDevice() string { return filepath.Join("/data", s.dir, "files") }

// isLink reports whether file is one of the links that lead into the store.
func (s store) isLink(file string) bool {
	target, err := os.Readlink(file)
	return err == nil && path.Dir(target) == s.onDevice()
}

// guardLike closes the store to other users if a parent of its path is closed to them in root, as a home is.
// The parent's own group keeps its way in, for the links.
func (s store) guardLike(root string) error {
	mode, group := uint32(0o755), uint32(0)
	for dir := path.Dir(s.path); dir != "/" && mode == 0o755; dir = path.Dir(dir) {
		parent, err := lstat(root + dir)
		switch {
		case err != nil:
			return err
		case parent.stat.Mode&0o001 != 0:
		case parent.stat.Mode&0o010 != 0 || parent.stat.Gid == parent.stat.Uid:
			mode, group = 0o710, parent.stat.Gid
		default:
			mode = 0o700
		}
	}
	own, err := lstat(filepath.Join(s.data, s.dir))
	if err != nil || own.stat.Mode&0o777 == mode && own.stat.Gid == group {
		return err
	}
	return errors.Join(os.Chown(own.path, 0, int(group)), unix.Chmod(own.path, mode))
}

// start copies the files that show through from the image, once. If the device has files at the path too, the
// copies join them in the layer, where they change nothing that the overlay shows.
func (a *assembly) start(s store, layers []draft) error {
	mark := filepath.Join(s.data, s.dir, "started")
	if _, err := os.Lstat(mark); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := checkRoom(a.Data); err != nil {
		return err
	}
	a.BeforeChange()
	model, target := "", s.files()
	own, err := mounted(a.Slot).lstat(s.path)
	if err != nil {
		return err
	}
	if own != nil {
		model = own.path
	}
	// A start that was cut short may have left an empty store, which must not get the files that the device has deleted.
	stored, err := inroot.List(s.files())
	if err != nil && !isAbsent(err) {
		return err
	}
	for _, layer := range layers {
		if !layer.showsBelow(s.path) {
			own = nil
		}
		if isDir(layer.upper+s.path) && len(stored) == 0 {
			model, target = layer.upper+s.path, layer.upper+s.path
		}
	}
	if err := os.MkdirAll(filepath.Dir(mark), 0o755); err != nil {
		return err
	}
	if own != nil {
		if err := errors.Join(makeDirLike(target, model), a.fillIn(own.path, target)); err != nil {
			return err
		}
	}
	if model != "" {
		if err := makeDirLike(s.files(), model); err != nil {
			return err
		}
	}
	return atomicfile.Write(mark, 0o600, nil)
}

// takeFrom moves the entries that a layer has at the store's path into the store.
// After the first boot, there are only those that were made under an older init.
func (a *assembly) takeFrom(layer draft, s store) error {
	names, err := mounted(layer.upper).list(s.path)
	if err != nil {
		return err
	}
	hasMoved := false
	for _, name := range names {
		from := filepath.Join(layer.upper, s.path, name)
		if s.isLink(from) {
			continue
		}
		f, err := lstat(from)
		if err != nil {
			return err
		}
		if f.isWhiteout() {
			continue
		}
		a.BeforeChange()
		if err := a.move(f, s); err != nil {
			return err
		}
		hasMoved = true
	}
	if !hasMoved {
		return nil
	}
	return atomicfile.SyncFS(a.Data)
}

func (a *assembly) move(f *file, s store) error {
	name := filepath.Base(f.path)
	to := filepath.Join(s.files(), name)
	if err := makeDirLike(s.files(), filepath.Dir(f.path)); err != nil {
		return err
	}
	if err := a.vacate(s, name); err != nil {
		return err
	}
	if err := os.Symlink(path.Join(s.onDevice(), name), to); err != nil {
		return err
	}
	if f.isDir() {
		a.flatten(f.path)
	}
	exchange := func() error { return unix.Renameat2(unix.AT_FDCWD, f.path, unix.AT_FDCWD, to, unix.RENAME_EXCHANGE) }
	if err := unlocked(f.path, exchange); err != nil {
		return errors.Join(err, os.Remove(to))
	}
	return nil
}

// vacate frees a name in the store for the layer's entry, which the device has seen last.
func (a *assembly) vacate(s store, name string) error {
	old := filepath.Join(s.files(), name)
	if _, err := os.Lstat(old); isAbsent(err) {
		return nil
	}
	// A link here is from a move that was cut short.
	if s.isLink(old) || !holdsFiles(old) {
		return os.RemoveAll(old)
	}
	note := conflict.Note{
		Path: []byte(path.Join(s.path, name)), Shows: conflict.Release, Step: conflict.Direct, To: a.Image,
		Reason: "a release without direct paths has made it anew", Armed: a.Armed,
	}
	return a.conflicts.Add(note, func(to string) error { return os.Rename(old, to) })
}

// flatten removes what has a meaning only in a layer. Outside one, a whiteout would show as a device node.
// It passes over what cannot be read, so that one bad sector does not keep the rest in the overlay.
func (a *assembly) flatten(dir string) {
	if hasAttribute(dir, opaqueAttribute, nil) {
		_ = unix.Lremovexattr(dir, opaqueAttribute)
	}
	entries, _ := readDir(dir)
	for _, entry := range entries {
		a.Progress()
		name := filepath.Join(dir, entry.Name())
		if entry.IsDir() {
			a.flatten(name)
		} else if entry.Type()&fs.ModeCharDevice != 0 {
			removeWhiteout(name)
		}
	}
}

func removeWhiteout(name string) {
	if f, _ := lstat(name); f != nil && f.isWhiteout() {
		_ = os.Remove(name)
	}
}

// linkFrom brings a layer's links up to date with the store's entries. It writes nothing if they are.
func (s store) linkFrom(layer draft) error {
	names, err := inroot.List(s.files())
	if err != nil {
		return err
	}
	// A move that was cut short may have left its link in the store, where it leads to itself.
	names = slices.DeleteFunc(names, func(name string) bool {
		target, _ := os.Readlink(filepath.Join(s.files(), name))
		return target == path.Join(s.onDevice(), name) && os.Remove(filepath.Join(s.files(), name)) == nil
	})
	dir := layer.upper + s.path
	if len(names) > 0 && layer.letsThrough(s.path) {
		if err := errors.Join(os.MkdirAll(layer.upper, 0o755), layer.makeParent(s.path+"/"+names[0])); err != nil {
			return err
		}
	}
	if f, err := mounted(layer.upper).lstat(s.path); f == nil || !f.isDir() {
		return err
	}
	present, err := inroot.List(dir)
	for _, name := range missingFrom(names, present) {
		if s.isLink(filepath.Join(dir, name)) {
			err = errors.Join(err, os.Remove(filepath.Join(dir, name)))
		}
	}
	for _, name := range names {
		link, target := filepath.Join(dir, name), path.Join(s.onDevice(), name)
		switch found, _ := os.Readlink(link); {
		case found == target:
			continue
		case s.isLink(link):
			_ = os.Remove(link) // It was renamed under an older init.
		default:
			removeWhiteout(link)
		}
		err = errors.Join(err, os.Symlink(target, link))
	}
	return err
}
