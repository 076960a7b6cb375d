package overlay

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
)

// systemd compares the times of these stamps with the time of /usr, to tell whether its units for a new image
// have run. A reproducible build gives /usr the same time in every image, so a change of image hides the stamps.
const (
	etcStamp = "/etc/.updated"
	varStamp = "/var/.updated"
)

// A draft is an upper layer that is being prepared, and is not mounted.
type draft struct {
	upper string
	image mounted
	// own, if set, is the layer of the provisioned files, between the two.
	own mounted
	// models, if set, returns the folder to copy the owner and mode from, for a folder that the image lacks.
	models func(dir string) string
}

// makeParent makes the missing parent directories of name in the layer.
// The device has not changed them, so they get the owner and mode that they have in the image.
func (d draft) makeParent(name string) error {
	dir := path.Dir(name)
	if _, err := os.Lstat(filepath.Join(d.upper, dir)); err == nil || dir == "/" {
		return err
	}
	if err := d.makeParent(dir); err != nil {
		return err
	}
	model := filepath.Join(string(d.image), dir)
	if own, _ := d.image.lstat(dir); d.models != nil && (own == nil || !own.isDir()) {
		model = d.models(dir)
	}
	return makeDirLike(filepath.Join(d.upper, dir), model)
}

// isOwn reports whether the factory has provisioned name, or something below it.
func (d draft) isOwn(name string) bool {
	if d.own == "" {
		return false
	}
	f, _ := d.own.lstat(name)
	return f != nil
}

// letsThrough reports whether the image's entry at name would show: the layer neither replaces nor hides it.
func (d draft) letsThrough(name string) bool {
	f, err := mounted(d.upper).lstat(name)
	return f == nil && err == nil && d.showsBelow(path.Dir(name))
}

// showsBelow reports whether the layer leaves the image's folder at dir open to view.
func (d draft) showsBelow(dir string) bool {
	for at := dir; at != "/"; at = path.Dir(at) {
		if f, err := mounted(d.upper).lstat(at); err != nil || f != nil && (!f.isDir() || f.opaque) {
			return false
		}
	}
	return true
}

// hide makes a whiteout for the image's entry at name. It makes none if the image has nothing
// showing there, because a whiteout with nothing below it would be listed as a broken entry.
func (d draft) hide(name string) error {
	if below, _ := d.image.lstat(name); below == nil && !d.isOwn(name) || !d.letsThrough(name) {
		return nil
	}
	if err := d.makeParent(name); err != nil {
		return err
	}
	return makeWhiteout(filepath.Join(d.upper, name))
}

// identityFiles returns the regular files of an image that match the patterns.
func identityFiles(image tree, patterns []string) (names []string) {
	for _, pattern := range patterns {
		matches, _ := fs.Glob(os.DirFS(image.path(etcDir)), strings.TrimPrefix(pattern, etcDir+"/"))
		for _, match := range matches {
			name := path.Join(etcDir, match)
			if f, _ := image.lstat(name); f != nil && f.isRegular() {
				names = append(names, name)
			}
		}
	}
	return names
}

// adopt copies a file of the image into the layer, unless the device has replaced or hidden the file. It renames
// a scratch file into place, because outside a merge nothing would remove half a copy after a power cut.
func (d draft) adopt(name string) error {
	if !d.letsThrough(name) || d.isOwn(name) {
		return nil
	}
	scratch := filepath.Join(d.upper, "..", "draft")
	f, err := lstat(filepath.Join(string(d.image), name))
	if err != nil {
		return err
	}
	err = errors.Join(d.makeParent(name), os.RemoveAll(scratch), f.copyTo(scratch), atomicfile.SyncFS(d.upper))
	if err != nil {
		return err
	}
	return os.Rename(scratch, filepath.Join(d.upper, name))
}
