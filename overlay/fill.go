package overlay

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/inroot"
)

const (
	// filledFile marks a data partition that has been given the files of an image's /data.
	filledFile = ownDir + "/filled"
	// restoredFile marks a data partition that has nothing yet but the files that a reset has kept.
	restoredFile = ownDir + "/restored"
	scratchDir   = ownDir + "/filling"
)

// fillData gives a new data partition the files that the image has in /data, which the partition would hide.
func (a *assembly) fillData() error {
	mark := filepath.Join(a.Data, restoredFile)
	if _, err := os.Lstat(mark); err != nil {
		return a.copyImagesData(false)
	}
	return errors.Join(a.copyImagesData(true), os.Remove(mark))
}

// copyImagesData adds to the folders that the partition has only if no application can have used those.
func (a *assembly) copyImagesData(isUnused bool) error {
	from, err := inroot.Dir(a.Slot).Path("/data")
	if err != nil || !isDir(from) {
		return err
	}
	names, err := list(from)
	names = slices.DeleteFunc(names, func(name string) bool { return name == ownDir || name == "lost+found" })
	if len(names) == 0 {
		return err
	}
	mark := filepath.Join(a.Data, filledFile)
	if _, err := os.Lstat(mark); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	how := filling{joinsFolders: isUnused, sparesDatabases: true}
	if err := errors.Join(os.MkdirAll(filepath.Dir(mark), 0o700), a.fillInSome(from, a.Data, names, how)); err != nil {
		return err
	}
	return atomicfile.Write(mark, 0o600, nil)
}

// A filling says which of an image's files may join those that are there.
type filling struct {
	joinsFolders bool
	// sparesDatabases leaves out a name like "app.db-wal" beside an "app.db", which a stale journal would corrupt.
	sparesDatabases bool
}

// fillIn copies what the folder from has, and the folder to lacks. It replaces nothing, and heeds a layer's whiteouts
// and opaque folders. Each copy is synced before it gets its name, so a power cut leaves no half of a file.
func (a *assembly) fillIn(from, to string) error {
	names, err := list(from)
	if err != nil {
		return err
	}
	return a.fillInSome(from, to, names, filling{joinsFolders: true})
}

func (a *assembly) fillInSome(from, to string, names []string, how filling) error {
	scratch := filepath.Join(a.Data, scratchDir)
	if err := os.RemoveAll(scratch); err != nil {
		return err
	}
	missing, err := how.findMissing(from, to, names)
	if err != nil || len(missing) == 0 {
		return err
	}
	// A copy that cannot fit would wear the flash at every boot.
	if !fits(from, missing, a.Data) {
		return errors.New("/data has no room for the image's files: delete files there, and reboot")
	}
	if err := os.Mkdir(scratch, 0o700); err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	var c copier
	for i, name := range missing {
		if err := a.copyTree(&c, filepath.Join(from, name), filepath.Join(scratch, strconv.Itoa(i))); err != nil {
			return err
		}
	}
	if err := atomicfile.SyncFS(a.Data); err != nil {
		return err
	}
	// Backwards, so that after a power cut no database is there without its journal.
	for i, name := range slices.Backward(missing) {
		copied, target := filepath.Join(scratch, strconv.Itoa(i)), filepath.Join(to, name)
		if err := unix.Renameat2(unix.AT_FDCWD, copied, unix.AT_FDCWD, target, unix.RENAME_NOREPLACE); err != nil {
			return err
		}
	}
	return atomicfile.SyncFS(a.Data)
}

// findMissing returns the topmost entries at and below names that from has, and to lacks.
func (how filling) findMissing(from, to string, names []string) (missing []string, _ error) {
	var present []string
	for _, name := range names {
		isCompanion := slices.ContainsFunc(present, func(file string) bool { return strings.HasPrefix(name, file+"-") })
		switch own, err := lstat(filepath.Join(to, name)); {
		case isCompanion:
		case isAbsent(err):
			missing = append(missing, name)
		case err != nil:
			return nil, err
		case !own.isDir() && how.sparesDatabases:
			present = append(present, name)
		case how.joinsFolders && own.isDir() && !own.opaque && isDir(filepath.Join(from, name)):
			below, listErr := list(filepath.Join(from, name))
			for i := range below {
				below[i] = filepath.Join(name, below[i])
			}
			more, err := how.findMissing(from, to, below)
			if err := errors.Join(listErr, err); err != nil {
				return nil, err
			}
			missing = append(missing, more...)
		}
	}
	return missing, nil
}

// fits counts a file with several names once, as the copier does.
func fits(from string, names []string, data string) bool {
	var bytes uint64
	counted := map[uint64]bool{}
	for _, name := range names {
		_ = filepath.WalkDir(filepath.Join(from, name), func(file string, _ fs.DirEntry, _ error) error {
			var stat unix.Stat_t
			if unix.Lstat(file, &stat) == nil && !counted[stat.Ino] {
				counted[stat.Ino] = true
				bytes += uint64(stat.Size)
			}
			return nil
		})
	}
	var space unix.Statfs_t
	return unix.Statfs(data, &space) != nil || bytes < space.Bavail*uint64(space.Bsize)
}

func (a *assembly) copyTree(c *copier, from, to string) error {
	a.Progress()
	f, err := lstat(from)
	if err == nil {
		err = c.copy(f, to)
	}
	if err != nil || !f.isDir() {
		return err
	}
	names, err := list(from)
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := a.copyTree(c, filepath.Join(from, name), filepath.Join(to, name)); err != nil {
			return err
		}
	}
	return f.copyAttributes(to)
}
