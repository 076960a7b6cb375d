package rootfs

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net/url"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/format/fstree"
)

// isTar goes by the first header's checksum, since the oldest format has no magic.
func isTar(start []byte) bool {
	const size, atSum, sumSize = 512, 148, 8
	if len(start) < size {
		return false
	}
	stated, err := strconv.ParseInt(string(bytes.Trim(start[atSum:atSum+sumSize], " \x00")), 8, 64)
	sum := int64(sumSize * ' ')
	for i, c := range start[:size] {
		if i < atSum || i >= atSum+sumSize {
			sum += int64(c)
		}
	}
	return err == nil && sum == stated
}

func (r *Root) readArchive(stream io.Reader, whole *io.SectionReader, start []byte) (err error) {
	if mayBeContainer(start) {
		if whole == nil {
			if whole, err = r.spool(stream); err != nil {
				return err
			}
		}
		if isContainer, err := r.readContainerArchive(whole); isContainer || err != nil {
			return err
		}
		stream = io.NewSectionReader(whole, 0, whole.Size())
	}
	t, err := r.newTree("a tar archive")
	if err != nil {
		return err
	}
	return t.addArchive(stream, false)
}

// A watchedEnd tells an archive that has its closing zeros from one that was cut between two entries.
type watchedEnd struct {
	io.Reader
	reached bool
}

func (w *watchedEnd) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	w.reached = w.reached || n == 0 && err != nil
	return n, err
}

// addArchive applies a tar archive over the tree. In a container's layer, some names take files away.
func (t *Tree) addArchive(stream io.Reader, isLayer bool) error {
	source := &watchedEnd{Reader: stream}
	archive, added := tar.NewReader(source), map[string]bool{}
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			if source.reached && !isLayer {
				return io.ErrUnexpectedEOF
			}
			// A compressed stream has its checksum behind the archive's end.
			return t.skipPadding(stream, isLayer)
		} else if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return err
		}
		name, err := inRoot(header.Name)
		switch hidden, isWhiteout := strings.CutPrefix(path.Base(name), ".wh."); {
		case err != nil:
		case isLayer && hidden == ".wh..opq":
			err = t.makeOpaque(path.Dir(name), added)
		case isLayer && name == "/":
			// Container engines ignore this entry, whose mode is often that of a builder's temporary folder.
		case isLayer && isWhiteout:
			if gone := path.Join(path.Dir(name), hidden); added[gone] {
				t.dropLower(gone, added)
			} else if hidden != "" && hidden != "." && hidden != ".." {
				t.Remove(gone)
			}
		default:
			for dir := name; isLayer && !added[dir]; dir = path.Dir(dir) {
				added[dir] = true
			}
			err = t.addEntry(name, header, archive)
		}
		if err != nil {
			return err
		}
	}
}

func (t *Tree) skipPadding(stream io.Reader, mayBeAnything bool) error {
	for skipped := 0; ; skipped += len(t.buffer) {
		if skipped > mostPadding {
			return fmt.Errorf("more than %s follow the archive's end, which is the limit", text.Size(mostPadding))
		}
		n, err := fill(stream, t.buffer)
		if err == nil && !mayBeAnything && !bytes.Equal(t.buffer[:n], zeros[:n]) {
			err = errors.New("more data follows the archive's end, and would be lost: join archives with `tar --concatenate`")
		}
		if err != nil || n < len(t.buffer) {
			return err
		}
	}
}

// makeOpaque hides what lower layers have at a folder's path, even if that is a link.
func (t *Tree) makeOpaque(dir string, added map[string]bool) error {
	if t.lstat(dir).Is(unix.S_IFLNK) && !added[dir] {
		t.Remove(dir)
		return t.MkdirAll(dir)
	}
	t.dropLower(dir, added)
	return nil
}

// dropLower leaves in a folder only what this layer has added. A link's target is left alone.
func (t *Tree) dropLower(dir string, added map[string]bool) {
	if !t.lstat(dir).Is(unix.S_IFDIR) {
		return
	}
	names, _ := t.List(dir)
	for _, name := range names {
		name = path.Join(dir, name)
		if added[name] {
			t.dropLower(name, added)
		} else {
			t.Remove(name)
		}
	}
}

var kinds = map[byte]uint32{
	tar.TypeReg: unix.S_IFREG, tar.TypeCont: unix.S_IFREG, tar.TypeGNUSparse: unix.S_IFREG, tar.TypeDir: unix.S_IFDIR,
	tar.TypeSymlink: unix.S_IFLNK, tar.TypeChar: unix.S_IFCHR, tar.TypeBlock: unix.S_IFBLK, tar.TypeFifo: unix.S_IFIFO,
}

func (t *Tree) addEntry(name string, h *tar.Header, content io.Reader) error {
	const volumeLabel = 'V'
	kind, known := kinds[h.Typeflag]
	switch {
	case h.Typeflag == tar.TypeXGlobalHeader || h.Typeflag == volumeLabel:
		return t.tally.add(false, 0)
	case h.Typeflag == tar.TypeLink:
		target, err := inRoot(h.Linkname)
		if err != nil {
			return err
		}
		if f := t.lstat(target); f != nil && !f.Is(unix.S_IFDIR) {
			return t.put(name, f)
		}
		return fmt.Errorf("%q is a hard link to %q, which is no file before it", name, h.Linkname)
	case !known:
		return fmt.Errorf("%q is of the unknown type %q", name, h.Typeflag)
	case min(h.Uid, h.Gid) < 0 || int64(max(h.Uid, h.Gid)) >= math.MaxUint32 || uint64(h.Devmajor) >= 1<<12 || uint64(h.Devminor) >= 1<<20:
		return fmt.Errorf("%q has an owner or a device number that Linux cannot have", name)
	}
	f := &fstree.File{Mode: kind | uint32(h.Mode&0o7777), UID: uint32(h.Uid), GID: uint32(h.Gid), Time: h.ModTime, Major: uint32(h.Devmajor), Minor: uint32(h.Devminor)}
	t.addRecords(f, name, h.PAXRecords)
	switch kind {
	case unix.S_IFLNK:
		f.Mode, f.Target = kind|0o777, strings.Clone(h.Linkname)
	case unix.S_IFREG:
		f.Size = h.Size
		if err := t.store(f, content); err != nil {
			return err
		}
	}
	return t.put(name, f)
}

func (t *Tree) addRecords(f *fstree.File, path string, records map[string]string) {
	for key, value := range records {
		if name, found := strings.CutPrefix(key, "SCHILY.xattr."); found {
			// GNU tar escapes = and % in a name.
			if plain, err := url.PathUnescape(name); err == nil && (strings.Contains(name, "%3D") || strings.Contains(name, "%25")) {
				name = plain
			}
			t.setAttribute(f, path, name, value)
		}
	}
	if label := records["RHT.security.selinux"]; label != "" && f.Attributes["security.selinux"] == "" {
		t.setAttribute(f, path, "security.selinux", label+"\x00")
	}
	for key, name := range map[string]string{"SCHILY.acl.access": ext4.AccessACL, "SCHILY.acl.default": ext4.DefaultACL} {
		if records[key] != "" && f.Attributes[name] == "" {
			if t.acls[f] == nil {
				t.acls[f] = map[string]string{}
			}
			t.acls[f][name] = records[key]
		}
	}
}
