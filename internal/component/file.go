package component

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/bootinfo"
	"github.com/twinboot/twinboot/internal/exitcode"
	"github.com/twinboot/twinboot/internal/inroot"
	"github.com/twinboot/twinboot/internal/slotwriter"
	"github.com/twinboot/twinboot/internal/text"
	"github.com/twinboot/twinboot/internal/trailer"
)

// offLimits has the places where a file could harm the boot, or would not be a file.
var offLimits = []string{"/boot", "/dev", "/proc", "/sys", bootinfo.Dir, "/run/initramfs", "/data/" + bootinfo.DataDir, "/strux-data/strux", "/strux-data/boot.scr"}

// A file is written beside its place, under a name that a later attempt finds again, and then renamed.
type file struct {
	*Component
	path   string
	opened readFiles
}

func (c *Component) newFile() (*file, error) {
	if err := c.device.checkRoot(); err != nil {
		return nil, err
	}
	// A link in the file's own place is replaced, and not followed.
	dir, err := inroot.Dir(c.device.Root).Resolve(path.Dir(c.to.Name))
	name := path.Join(dir, path.Base(c.to.Name))
	within := func(dir string) bool { return strings.HasPrefix(name+"/", dir+"/") }
	switch i := slices.IndexFunc(offLimits, within); {
	case err != nil:
		return nil, err
	case i >= 0:
		return nil, fmt.Errorf("no bundle may write in %s", offLimits[i])
	case c.device.DataErr != nil && !within("/strux-data") && !within("/run") && !within("/tmp"):
		return nil, c.device.DataErr
	}
	return &file{Component: c, path: filepath.Join(c.device.Root, name)}, nil
}

func (f *file) draft() string {
	return filepath.Join(filepath.Dir(f.path), "."+filepath.Base(f.path)+".twinboot-part")
}

func (f *file) isPresent() bool {
	_, err := os.Lstat(f.path)
	return err == nil
}

func (f *file) prepare(ctx context.Context) error {
	if info, err := os.Lstat(f.path); err == nil && !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeSymlink {
		return fmt.Errorf("%w: %s is not a regular file", bootenv.ErrRefused, f.path)
	}
	// Only a draft of our own is written to: another user could have linked any file there.
	var stat unix.Stat_t
	if unix.Lstat(f.draft(), &stat) == nil && (stat.Mode&unix.S_IFMT != unix.S_IFREG || stat.Nlink != 1 || int(stat.Uid) != os.Getuid()) {
		if err := os.Remove(f.draft()); err != nil {
			return err
		}
	}
	return f.parts[0].Prepare(ctx, f.opened.open(f.path), f.opened.open(f.draft()))
}

func (f *file) install(ctx context.Context, w *slotwriter.Writer) error {
	if err := os.MkdirAll(filepath.Dir(f.path), 0o755); err != nil {
		return err
	}
	flags := os.O_RDWR | os.O_CREATE | unix.O_NOFOLLOW
	if f.opened.files[f.draft()] == nil {
		flags |= os.O_EXCL
	}
	draft, err := os.OpenFile(f.draft(), flags, 0o600)
	if err != nil {
		return err
	}
	defer draft.Close()
	mode, old := cmp.Or(f.to.Mode, 0o644), unix.Stat_t{}
	if unix.Lstat(f.path, &old) == nil && old.Mode&unix.S_IFMT == unix.S_IFREG {
		mode = cmp.Or(f.to.Mode, old.Mode&0o777)
	}
	if err = writeFile(ctx, w, draft, f.parts[0], mode); err == nil {
		if old.Nlink > 0 {
			_ = draft.Chown(int(old.Uid), int(old.Gid)) // Not every file system has owners.
		}
		// That covers the directories that were made for it too.
		if err = atomicfile.SyncFS(f.draft()); err == nil {
			err = cmp.Or(os.Rename(f.draft(), f.path), atomicfile.SyncDir(filepath.Dir(f.path)))
		}
	}
	// Only a download can go on where it stopped.
	if err != nil && (f.parts[0].Remote == nil || errors.Is(err, unix.ENOSPC) || exitcode.Of(err) != exitcode.Failure) {
		_ = os.Remove(f.draft())
	}
	return err
}

func (f *file) close() { f.opened.close() }

// writeFile fills a file as a slot is filled: only where it differs, and with a read-back.
func writeFile(ctx context.Context, w *slotwriter.Writer, out *os.File, part *slotwriter.Delivery, mode uint32) error {
	size := part.Payload().Size
	padded := trailer.TreeOffset(size)
	// Asking first keeps a file that cannot fit from filling the partition for a while.
	var space unix.Statfs_t
	var stat unix.Stat_t
	if unix.Fstatfs(int(out.Fd()), &space) == nil && unix.Fstat(int(out.Fd()), &stat) == nil && space.Blocks > 0 {
		if free := int64(space.Bavail) * int64(space.Bsize); padded-stat.Blocks*512 > free { //nolint:unconvert // It is narrower on 32 bits.
			return fmt.Errorf("it needs %s, and %s is free: %w", text.Size(size), text.Size(free), unix.ENOSPC)
		}
	}
	// A longer draft keeps its end until the last, since a download may reuse that.
	if err := out.Truncate(max(padded, stat.Size)); err != nil {
		return err
	}
	device, err := blockdev.FromFile(out)
	if err != nil {
		return err
	}
	if _, err := w.Write(ctx, device, part.Image(), false); err != nil {
		return err
	}
	return cmp.Or(out.Truncate(size), out.Chmod(fs.FileMode(mode)), out.Sync())
}

// readFiles holds the files that payloads take blocks from.
type readFiles struct{ files map[string]*os.File }

// open returns nil for anything but a regular file.
func (r *readFiles) open(path string) *io.SectionReader {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil
	}
	if r.files == nil {
		r.files = map[string]*os.File{}
	}
	r.files[path] = file
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		return io.NewSectionReader(file, 0, info.Size())
	}
	return nil
}

func (r *readFiles) close() {
	for _, file := range r.files {
		_ = file.Close()
	}
}
