package rootfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

// A walk copies a folder of this machine into a tree.
type walk struct {
	*Root
	top    string
	device uint64
	// linked has the files that have further names, by device and inode.
	linked map[[2]uint64]*fstree.File
}

func (r *Root) readFolder(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, "oci-layout")); err == nil {
		return r.readLayout(dir)
	}
	var top unix.Stat_t
	dir, err := filepath.EvalSymlinks(dir)
	if err == nil {
		err = unix.Stat(dir, &top)
	}
	if err == nil {
		_, err = r.newTree("a folder")
	}
	if err != nil {
		return err
	}
	return walk{r, dir, uint64(top.Dev), map[[2]uint64]*fstree.File{}}.add("/") //nolint:unconvert // It is narrower on some machines.
}

//nolint:unconvert // The fields of a stat are narrower on some machines.
func (w walk) add(name string) error {
	var stat unix.Stat_t
	source := filepath.Join(w.top, name)
	if err := cmp.Or(context.Cause(w.ctx), unix.Lstat(source, &stat)); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	identity := [2]uint64{uint64(stat.Dev), stat.Ino}
	if f := w.linked[identity]; f != nil {
		return w.Tree.put(name, f)
	}
	f := &fstree.File{Mode: stat.Mode, UID: stat.Uid, GID: stat.Gid, Time: time.Unix(stat.Mtim.Unix()), Major: unix.Major(uint64(stat.Rdev)), Minor: unix.Minor(uint64(stat.Rdev))}
	if stat.Nlink > 1 && !f.Is(unix.S_IFDIR) {
		w.linked[identity] = f
	}
	err := w.readAttributes(f, name, source)
	switch {
	case err != nil:
	case f.Is(unix.S_IFLNK):
		f.Target, err = os.Readlink(source)
	case f.Is(unix.S_IFREG):
		f.Size = stat.Size
		err = w.readContent(f, source)
	}
	if err = cmp.Or(err, w.Tree.put(name, f)); err != nil || !f.Is(unix.S_IFDIR) {
		return err
	}
	if identity[0] != w.device {
		w.options.Warn(name + " is another file system, so it is left empty")
		return nil
	}
	entries, err := os.ReadDir(source)
	for i := 0; i < len(entries) && err == nil; i++ {
		err = w.add(path.Join(name, entries[i].Name()))
	}
	return err
}

func (w walk) readContent(f *fstree.File, source string) error {
	file, err := os.Open(source)
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w: give an archive of the root in place of the folder", err)
	} else if err != nil {
		return err
	}
	defer file.Close()
	return w.Tree.store(f, &meteredReader{Root: w.Root, source: file, done: w.Tree.declared})
}

func (w walk) readAttributes(f *fstree.File, name, source string) error {
	buffer := w.Tree.buffer[:64<<10]
	n, err := unix.Llistxattr(source, buffer)
	if errors.Is(err, unix.ENOTSUP) {
		return nil
	}
	for attribute := range strings.FieldsFuncSeq(string(buffer[:max(n, 0)]), func(r rune) bool { return r == 0 }) {
		if n, err = unix.Lgetxattr(source, attribute, buffer); err != nil {
			break
		}
		w.Tree.setAttribute(f, name, attribute, string(buffer[:n]))
	}
	if err != nil {
		return fmt.Errorf("the attributes of %s: %w", name, err)
	}
	return nil
}
