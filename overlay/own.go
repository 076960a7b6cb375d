package overlay

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/state/config"
)

// An ownFile is one of the device's own. path is resolved through the image's links.
type ownFile struct{ source, path string }

// ownLayer is a lower layer above the image's. So the device can change its own files as it can the image's, and a reset brings them back.
func (p Plan) ownLayer() string { return p.Memory + "-own/root" }

// prepareOwnFiles fills ownLayer, and returns the files whose place no overlay covers.
func (a *assembly) prepareOwnFiles() (uncovered []ownFile) {
	if a.Own == "" {
		return nil
	}
	_ = os.MkdirAll(filepath.Dir(a.ownLayer()), 0o700)
	_ = filepath.WalkDir(a.Own, func(source string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		name, err := inroot.Dir(a.Slot).Resolve(source[len(a.Own):])
		holds := func(dir string) bool { return inroot.Within(name, dir) }
		switch inImage, _ := os.Lstat(filepath.Join(a.Slot, name)); {
		case err != nil:
		case inImage != nil && !inImage.Mode().IsRegular():
			err = errors.New("the image has something other than a file there")
		case holds("/data") || slices.ContainsFunc(a.Direct, holds):
			uncovered = append(uncovered, ownFile{source, name})
		case a.OwnNeedsPlaceholders && (inImage == nil || inImage.Size() > 0):
			err = errors.New("the image must have an empty file there")
		case a.Config.Overlay == config.OverlayNone && !slices.ContainsFunc(a.persistent, holds):
			uncovered = append(uncovered, ownFile{source, name})
		default:
			err = errors.Join(a.makeOwnFolder(filepath.Dir(name)), os.Link(source, a.ownLayer()+name))
		}
		if err != nil {
			a.note("the provisioned %s does not show: %s", source[len(a.Own):], rootCause(err))
		}
		return nil
	})
	return uncovered
}

// makeOwnFolder copies the image's attributes, since the uppermost layer's folder is the one that shows.
func (a *assembly) makeOwnFolder(name string) error {
	if name != "/" {
		if err := a.makeOwnFolder(filepath.Dir(name)); err != nil {
			return err
		}
	}
	folder, model := filepath.Join(a.ownLayer(), name), filepath.Join(a.Slot, name)
	if isDir(model) {
		return makeDirLike(folder, model)
	}
	return makeFolders(folder)
}

// withOwnLayer puts the device's own files for the overlay at a path above the last layer.
func (a *assembly) withOwnLayer(at string, lowers []string) []string {
	own := filepath.Join(a.ownLayer(), at)
	if a.Own == "" || !isDir(own) {
		return lowers
	}
	return slices.Insert(slices.Clone(lowers), len(lowers)-1, own)
}

// placeOwnFile copies a file to where it is missing, or is still the image's. In a read-only root it mounts the file.
func (a *assembly) placeOwnFile(own ownFile) error {
	target, err := inroot.Dir(a.Root).Path(own.path)
	if err != nil {
		return err
	}
	content, err := os.ReadFile(own.source)
	if err != nil {
		return err
	}
	present, presentErr := readFile(target)
	shipped, shippedErr := readFile(filepath.Join(a.Slot, own.path))
	switch isImages := shippedErr == nil && bytes.Equal(present, shipped); {
	case presentErr == nil && (!isImages || bytes.Equal(present, content)):
		return nil
	case presentErr == nil && isReadOnly(target):
		return bind(own.source, target)
	case presentErr != nil && !errors.Is(presentErr, fs.ErrNotExist):
		return presentErr
	}
	f, err := lstat(own.source)
	if err != nil {
		return err
	}
	if err := makeFolders(filepath.Dir(target)); err != nil {
		return err
	}
	return atomicfile.Create(target, fs.FileMode(f.stat.Mode).Perm(), func(draft *os.File) error {
		_, err := draft.Write(content)
		return errors.Join(err, draft.Chown(int(f.stat.Uid), int(f.stat.Gid)))
	})
}
