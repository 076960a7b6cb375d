package overlay

import (
	"cmp"
	"encoding/json"
	"errors"
	"os"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
)

// Kept is the files that outlast a factory reset. It can be stored as JSON.
type Kept struct {
	files keptFiles
}

// MarshalJSON implements json.Marshaler.
func (k Kept) MarshalJSON() ([]byte, error) { return json.Marshal(k.files) }

// UnmarshalJSON implements json.Unmarshaler.
func (k *Kept) UnmarshalJSON(raw []byte) error { return json.Unmarshal(raw, &k.files) }

// keptFiles lists parents before their entries.
type keptFiles struct {
	// Data is relative to the data partition, and Layer to the root's upper layer.
	Data  []keptFile `json:"data"`
	Layer []keptFile `json:"layer"`
	// Etc is the folder of Layer that has the settings. It is empty if that folder is /etc.
	Etc string `json:"etc,omitempty"`
}

type keptFile struct {
	// Path and Content are bytes because they need not be UTF-8. A link's Content is its target.
	Path    []byte            `json:"path"`
	Content []byte            `json:"content,omitempty"`
	Mode    uint32            `json:"mode"`
	UID     uint32            `json:"uid,omitempty"`
	GID     uint32            `json:"gid,omitempty"`
	Time    int64             `json:"time"`
	Xattrs  map[string][]byte `json:"xattrs,omitempty"`
}

// Restore writes the files to the plan's Data, which must be empty. The images of both slots get the root's files.
func (k Kept) Restore(plan Plan) error {
	err := restore(plan.Data, k.files.Data)
	if len(k.files.Data) > 0 {
		mark := filepath.Join(plan.Data, restoredFile)
		err = errors.Join(err, os.MkdirAll(filepath.Dir(mark), 0o700), os.WriteFile(mark, nil, 0o600))
	}
	images := slices.Compact(slices.Sorted(slices.Values(append([]string{plan.Image}, plan.InUse...))))
	for _, image := range images {
		upper := filepath.Join(layerDir(plan.Data, image), "upper")
		if image != "" && len(k.files.Layer) > 0 {
			err = errors.Join(err, makeDirLike(upper, plan.Slot), restore(upper, k.files.Layer))
			err = errors.Join(err, noteEtc(filepath.Dir(upper), cmp.Or(k.files.Etc, etcDir)))
		}
	}
	return errors.Join(err, atomicfile.SyncFS(plan.Data))
}

func restore(root string, files []keptFile) error {
	for _, kept := range files {
		target, moment := filepath.Join(root, path.Clean("/"+string(kept.Path))), unix.NsecToTimespec(kept.Time)
		f := file{
			stat:   unix.Stat_t{Mode: kept.Mode, Uid: kept.UID, Gid: kept.GID, Atim: moment, Mtim: moment},
			xattrs: kept.Xattrs,
		}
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
