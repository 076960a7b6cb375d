package rootfs

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/format/fstree"
)

// Tree is the files of a root. Their content waits in a file.
type Tree struct {
	root    *fstree.File
	options Options
	spool   *os.File
	buffer  []byte
	// spooled counts the bytes in the spool, and declared those that files claim to have, holes included.
	spooled, declared int64
	tally             tally
	// acls has those that came as text, whose names only the whole tree can resolve.
	acls   map[*fstree.File]map[string]string
	warned map[string]bool
}

func (r *Root) newTree(form string) (t *Tree, err error) {
	t = &Tree{root: newFolder(), options: r.options, buffer: make([]byte, 1<<20), acls: map[*fstree.File]map[string]string{}, warned: map[string]bool{}}
	r.Tree, r.Form = t, form
	t.spool, err = r.scratch()
	return t, err
}

func newFolder() *fstree.File {
	return &fstree.File{Mode: unix.S_IFDIR | 0o755, Time: time.Unix(0, 0), Children: map[string]*fstree.File{}}
}

// warnOnce names only the first file of which something is true.
func (t *Tree) warnOnce(format, name string) {
	if !t.warned[format] {
		t.warned[format] = true
		t.options.Warn(fmt.Sprintf(format, name))
	}
}

// inRoot returns an archive's name as an absolute path.
func inRoot(name string) (string, error) {
	switch parts := strings.Split(name, "/"); {
	case len(name) > longestPath || slices.ContainsFunc(parts, func(part string) bool { return len(part) > longestName }):
		return "", fmt.Errorf("%.100q is too long: a name may have %d bytes, and a path %d", name, longestName, longestPath)
	case slices.Contains(parts, "..") || strings.Contains(name, "\x00"):
		return "", fmt.Errorf("the entry %q leaves the root", name)
	}
	return path.Clean("/" + name), nil
}

// at returns what a path without links leads to, or nil.
func (t *Tree) at(name string) *fstree.File {
	f := t.root
	for part := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '/' }) {
		f = f.Children[part]
		if f == nil {
			return nil
		}
	}
	return f
}

// resolve follows links as the device would, so none can lead out of the root.
func (t *Tree) resolve(name string) (string, error) {
	if f := t.at(name); f != nil && !f.Is(unix.S_IFLNK) {
		return name, nil
	}
	return inroot.Resolve(name, func(path string) (string, error) { return cmp.Or(t.at(path), t.root).Target, nil })
}

// folder returns one, which it makes with its parents if need be.
func (t *Tree) folder(name string) (*fstree.File, error) {
	resolved, err := t.resolve(name)
	if err == nil {
		resolved, err = inRoot(resolved)
	}
	if err != nil {
		return nil, err
	}
	f := t.root
	for part := range strings.FieldsFuncSeq(resolved, func(r rune) bool { return r == '/' }) {
		if f.Children[part] == nil {
			if err := t.tally.add(true, len(resolved)); err != nil {
				return nil, err
			}
			f.Children[part] = newFolder()
		}
		f = f.Children[part]
		if !f.Is(unix.S_IFDIR) {
			return nil, fmt.Errorf("%q is needed as a folder, and is none", name)
		}
	}
	return f, nil
}

// lstat follows the links that lead to a path's last name.
func (t *Tree) lstat(name string) *fstree.File {
	dir, err := t.resolve(path.Dir(name))
	if err != nil {
		return nil
	}
	return t.at(path.Join(dir, path.Base(name)))
}

// put replaces what is at a path. A folder that replaces a folder keeps what is in that.
func (t *Tree) put(name string, f *fstree.File) error {
	textSize := len(name) + len(f.Target)
	for _, values := range []map[string]string{f.Attributes, t.acls[f]} {
		for key, value := range values {
			textSize += len(key) + len(value)
		}
	}
	if err := t.tally.add(f.Is(unix.S_IFDIR), textSize); err != nil {
		return err
	}
	parent, err := t.folder(path.Dir(name))
	if err != nil {
		return err
	}
	old := parent.Children[path.Base(name)]
	if name == "/" {
		old = t.root
	}
	switch {
	case f.Is(unix.S_IFDIR) && old.Is(unix.S_IFDIR):
		f.Children = old.Children
	case f.Is(unix.S_IFDIR):
		f.Children = map[string]*fstree.File{}
	case name == "/":
		return fmt.Errorf("its top is no folder")
	case f.Is(unix.S_IFLNK) && (f.Target == "" || len(f.Target) > longestPath || strings.Contains(f.Target, "\x00")):
		return fmt.Errorf("the link %q must have a target of 1 to %d bytes", name, longestPath)
	}
	if t.options.AllRoot {
		f.UID, f.GID = 0, 0
	}
	if name == "/" {
		t.root = f
	} else {
		parent.Children[path.Base(name)] = f
	}
	return nil
}

// store keeps a regular file's content. Blocks of zeros become holes.
func (t *Tree) store(f *fstree.File, content io.Reader) error {
	const block = ext4.BlockSize
	if f.Size < 0 || f.Size > manifest.MaxImageSize-t.declared {
		return errTooLarge
	}
	t.declared += f.Size
	for done := int64(0); done < f.Size; done += int64(len(t.buffer)) {
		chunk := t.buffer[:min(int64(len(t.buffer)), f.Size-done)]
		if n, err := fill(content, chunk); err != nil || n < len(chunk) {
			return cmp.Or(err, io.ErrUnexpectedEOF)
		}
		// The blocks that are kept move to the front.
		chunk, kept := append(chunk, zeros[:-len(chunk)&(block-1)]...), 0
		for at := 0; at < len(chunk); at += block {
			if bytes.Equal(chunk[at:at+block], zeros[:block]) {
				continue
			}
			if last, number := len(f.Pieces)-1, (done+int64(at))/block; last >= 0 && f.Pieces[last].First+f.Pieces[last].Count == number {
				f.Pieces[last].Count++
			} else {
				f.Pieces = append(f.Pieces, fstree.Piece{First: number, Count: 1, At: t.spooled + int64(kept)})
			}
			kept += copy(chunk[kept:], chunk[at:at+block])
		}
		if _, err := t.spool.WriteAt(chunk[:kept], t.spooled); err != nil {
			return err
		}
		t.spooled += int64(kept)
	}
	return nil
}

// setAttribute leaves out what only another system's tools would understand.
func (t *Tree) setAttribute(f *fstree.File, path, name, value string) {
	if !ext4.HoldsAttribute(name) {
		t.warnOnce("attributes that Linux does not know are left out, as of %q", path)
		return
	}
	if f.Attributes == nil {
		f.Attributes = map[string]string{}
	}
	// The copies let go of the archive's whole header.
	f.Attributes[strings.Clone(name)] = strings.Clone(value)
}

func (t *Tree) finish() error {
	names := slices.Collect(maps.Keys(t.root.Children))
	switch sbin := t.lstat("/sbin"); {
	case len(names) == 0:
		return fmt.Errorf("it has no files")
	case len(names) == 1 && t.lstat("/"+names[0]+"/etc") != nil:
		return fmt.Errorf("all of it is in the folder %q: give that as the root, or archive it with `tar -C DIR .`", names[0])
	case sbin != nil && sbin.UID != 0:
		t.options.Warn(fmt.Sprintf("its /sbin belongs to user %d, and not to root: use an archive that was made under fakeroot, or --all-root", sbin.UID))
	}
	return t.resolveACLs()
}

// ReadFile returns the content of a small file. It follows links within the root.
func (t *Tree) ReadFile(name string) ([]byte, error) {
	resolved, err := t.resolve(name)
	switch f := t.at(resolved); {
	case err != nil:
		return nil, err
	case !f.Is(unix.S_IFREG):
		return nil, &fs.PathError{Op: "read", Path: name, Err: fs.ErrNotExist}
	case f.Size > 4*fstree.MaxRead:
		return nil, fmt.Errorf("%s is too large to inspect", name)
	default:
		content := make([]byte, f.Size+ext4.BlockSize)
		for _, p := range f.Pieces {
			if _, err := t.spool.ReadAt(content[p.First*ext4.BlockSize:][:p.Count*ext4.BlockSize], p.At); err != nil {
				return nil, err
			}
		}
		return content[:f.Size], nil
	}
}

// List returns the names in a folder, sorted. What is no folder has none.
func (t *Tree) List(name string) ([]string, error) {
	resolved, err := t.resolve(name)
	if f := t.at(resolved); err == nil && f != nil {
		return slices.Sorted(maps.Keys(f.Children)), nil
	}
	return nil, err
}

// Has reports whether anything is at a path, even a link that leads nowhere.
func (t *Tree) Has(name string) bool { return t.lstat(name) != nil }

// The files that these add are root's, and have no date, so that they are the same in each release.

// WriteFile adds or replaces a file.
func (t *Tree) WriteFile(name string, mode uint32, content []byte) error {
	f := &fstree.File{Mode: unix.S_IFREG | mode, Time: time.Unix(0, 0), Size: int64(len(content))}
	if old := t.lstat(name); old.Is(unix.S_IFREG) {
		f.Attributes = old.Attributes // It may have a label for SELinux.
	}
	return cmp.Or(t.store(f, bytes.NewReader(content)), t.put(name, f))
}

// Symlink adds or replaces a link.
func (t *Tree) Symlink(name, target string) error {
	return t.put(name, &fstree.File{Mode: unix.S_IFLNK | 0o777, Time: time.Unix(0, 0), Target: target})
}

// MkdirAll adds a folder, unless it is there.
func (t *Tree) MkdirAll(name string) error {
	_, err := t.folder(name)
	return err
}

// Remove takes away a file, or a folder with all in it.
func (t *Tree) Remove(name string) {
	if dir, err := t.resolve(path.Dir(name)); err == nil && t.at(dir) != nil {
		delete(t.at(dir).Children, path.Base(name))
	}
}

// Find returns the path of a file that has this content, or "".
func (t *Tree) Find(content []byte) string {
	var search func(name string, f *fstree.File) string
	search = func(name string, f *fstree.File) string {
		if f.Is(unix.S_IFREG) && f.Size == int64(len(content)) {
			if found, _ := t.ReadFile(name); bytes.Equal(found, content) {
				return name
			}
		}
		for child, below := range f.Children {
			if found := search(name+"/"+child, below); found != "" {
				return found
			}
		}
		return ""
	}
	return search("", t.root)
}
