package overlay

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/inroot"
)

// Kept is the files that outlast a factory reset. It can be stored as JSON.
type Kept struct {
	files keptFiles
}

// MarshalJSON implements json.Marshaler.
func (k Kept) MarshalJSON() ([]byte, error) { return json.Marshal(k.files) }

// UnmarshalJSON implements json.Unmarshaler.
func (k *Kept) UnmarshalJSON(raw []byte) error { return json.Unmarshal(raw, &k.files) }

// keptFiles has parents before their entries.
type keptFiles struct {
	// Data is relative to the data partition, and Layer to the root's upper layer.
	Data  []keptFile `json:"data"`
	Layer []keptFile `json:"layer"`
}

type keptFile struct {
	// Path and Content, which is a link's target too, need not be UTF-8.
	Path    []byte            `json:"path"`
	Content []byte            `json:"content,omitempty"`
	Mode    uint32            `json:"mode"`
	UID     uint32            `json:"uid,omitempty"`
	GID     uint32            `json:"gid,omitempty"`
	Time    int64             `json:"time"`
	Xattrs  map[string][]byte `json:"xattrs,omitempty"`
}

// keptLimit stops a pattern that matches a whole database before memory runs out.
const keptLimit = 1 << 20

// Gather reads the machine id, and the files that patterns name in the running
// system's terms. It needs the plan's Slot, Data, Image and Armed.
func Gather(plan Plan, patterns []string) (Kept, error) {
	layers, err := openLayers(plan.Data)
	if err != nil {
		return Kept{}, err
	}
	source := layers.mergeSource(plan.Image, plan.Armed)
	if source == "" {
		source = layers.dir(plan.Image)
	}
	data, layer := gatherer{root: plan.Data}, gatherer{root: filepath.Join(source, "upper")}
	err = data.match(machineIDFile)
	for _, pattern := range patterns {
		if resolved, err := inroot.Dir(plan.Slot).Resolve(path.Dir(pattern)); err == nil && !within(pattern, "/data") {
			pattern = path.Join(resolved, path.Base(pattern))
		}
		if name, ok := strings.CutPrefix(pattern, "/data/"); ok {
			err = errors.Join(err, data.match(name))
		} else {
			err = errors.Join(err, data.match(path.Join(persistDir, "upper", pattern)), layer.match(pattern[1:]))
		}
	}
	return Kept{keptFiles{data.files, layer.files}}, err
}

type gatherer struct {
	root  string
	files []keptFile
	size  int64
}

func (g *gatherer) match(pattern string) error {
	matches, err := fs.Glob(os.DirFS(g.root), pattern)
	for _, match := range matches {
		err = errors.Join(err, filepath.WalkDir(filepath.Join(g.root, match), func(name string, _ fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			return g.add(name[len(g.root)+1:])
		}))
	}
	return err
}

func (g *gatherer) add(name string) error {
	if name == "." || slices.ContainsFunc(g.files, func(f keptFile) bool { return string(f.Path) == name }) {
		return nil
	}
	if err := g.add(path.Dir(name)); err != nil {
		return err
	}
	f, err := lstat(filepath.Join(g.root, name))
	if err != nil {
		return err
	}
	if g.size += 100; !f.isDir() {
		g.size += f.stat.Size
	}
	kept := keptFile{Path: []byte(name), Mode: f.stat.Mode, UID: f.stat.Uid, GID: f.stat.Gid, Time: f.stat.Mtim.Nano(), Xattrs: f.xattrs}
	switch {
	case g.size > keptLimit:
		return errors.New("what reset.keep names is too large: name only keys, certificates and the like")
	case f.kind() == unix.S_IFREG:
		kept.Content, err = os.ReadFile(f.path)
	case f.kind() == unix.S_IFLNK:
		var target string
		target, err = os.Readlink(f.path)
		kept.Content = []byte(target)
	case !f.isDir():
		return nil
	}
	g.files = append(g.files, kept)
	return err
}

// Restore writes the files to the plan's empty Data, for the images of both slots.
func (k Kept) Restore(plan Plan) error {
	err := restore(plan.Data, k.files.Data)
	images := slices.Compact(slices.Sorted(slices.Values(append([]string{plan.Image}, plan.InUse...))))
	for _, image := range images {
		if upper := filepath.Join(layerDir(plan.Data, image), "upper"); image != "" && len(k.files.Layer) > 0 {
			err = errors.Join(err, makeDirLike(upper, plan.Slot), restore(upper, k.files.Layer))
		}
	}
	return errors.Join(err, syncFS(plan.Data))
}

func restore(root string, files []keptFile) error {
	for _, kept := range files {
		target, moment := filepath.Join(root, path.Clean("/"+string(kept.Path))), unix.NsecToTimespec(kept.Time)
		f := file{stat: unix.Stat_t{Mode: kept.Mode, Uid: kept.UID, Gid: kept.GID, Atim: moment, Mtim: moment}, xattrs: kept.Xattrs}
		var err error
		switch f.kind() {
		case unix.S_IFDIR:
			err = os.MkdirAll(target, 0o700)
		case unix.S_IFLNK:
			err = os.Symlink(string(kept.Content), target)
		default:
			err = os.WriteFile(target, kept.Content, 0o600)
		}
		if err := errors.Join(err, f.copyAttributes(target)); err != nil {
			return err
		}
	}
	return nil
}
