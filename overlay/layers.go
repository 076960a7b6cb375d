package overlay

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/twinboot/twinboot/internal/atomicfile"
)

const (
	layersDir    = ownDir + "/layers"
	indexFile    = ownDir + "/layers.json"
	defaultsFile = "defaults.json"
)

// layers is the set of per-image upper layers on a data partition.
type layers struct {
	data string
	// Last is the image whose layer was last in use.
	Last string `json:"last"`
	// Merged holds, for each image, the arming for which its /etc was last prepared.
	Merged map[string]uint64 `json:"merged"`
	// Persistent has the paths that were persistent while Last was in use.
	Persistent []string `json:"persistent"`
}

// openLayers takes a missing or malformed index for an empty one. It fails if the
// index cannot be read, because going on would skip a merge for good.
func openLayers(data string) (*layers, error) {
	l := &layers{data: data}
	raw, err := os.ReadFile(filepath.Join(data, indexFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if json.Unmarshal(raw, l) != nil || l.Merged == nil {
		l.Last, l.Merged = "", map[string]uint64{}
	}
	return l, nil
}

func layerDir(data, image string) string {
	return filepath.Join(data, layersDir, filepath.Clean("/"+image))
}

func (l *layers) dir(image string) string { return layerDir(l.data, image) }

// mergeSource returns the layer whose /etc this boot must carry over, if any.
func (l *layers) mergeSource(plan Plan) string {
	// A state that was rebuilt has no arming on record.
	if merged, known := l.Merged[plan.Image]; known && (merged == plan.Armed || plan.Armed == 0) || l.Last == "" || l.Last == plan.Image {
		return ""
	}
	// A rollback on a full partition could not note that it went back to the other slot's layer.
	if merged, known := l.Merged[plan.OtherImage]; known && merged == plan.OtherArmed && isDir(l.dir(plan.OtherImage)) {
		return l.dir(plan.OtherImage)
	}
	return l.dir(l.Last)
}

// enter prepares an image's layer and makes it the one in use. Writing the index
// commits that. Until then the source stays as it is, so the next boot starts again.
func (l *layers) enter(plan Plan) (dir string, err error) {
	image, armed, slot := plan.Image, plan.Armed, plan.Slot
	dir = l.dir(image)
	persistent, _ := plan.persistentPaths()
	if merged, known := l.Merged[image]; known && merged == armed && l.Last == image && slices.Equal(l.Persistent, persistent) {
		return dir, nil
	}
	upper := filepath.Join(dir, "upper")
	if err := makeDirLike(upper, slot); err != nil {
		return "", err
	}
	identity := identityFiles(slot, plan.Config.Identity)
	if _, err := os.Stat(filepath.Join(dir, defaultsFile)); err != nil {
		// The next merge needs these, and by then this slot may hold another image.
		if err := recordDefaults(filepath.Join(dir, defaultsFile), slot, identity); err != nil {
			return "", err
		}
	}
	if source := l.mergeSource(plan); source != "" {
		if err := setEtcAside(dir, l.Merged[image]); err != nil {
			return "", err
		}
		if err := mergeEtc(source, upper, slot); err != nil {
			return "", errors.Join(err, os.RemoveAll(filepath.Join(upper, "etc")))
		}
		for path, files := range l.toSeed(plan, source) {
			replaced := filepath.Join(l.data, persistDir, "replaced", strconv.FormatUint(armed, 10), path)
			if err := seed(files, filepath.Join(l.data, persistDir, "upper", path), replaced); err != nil {
				return "", err
			}
		}
	}
	if err := adopt(upper, slot, identity); err != nil {
		return "", err
	}
	if err := atomicfile.SyncFS(l.data); err != nil {
		return "", err
	}
	next := layers{data: l.data, Last: image, Persistent: persistent, Merged: map[string]uint64{image: armed}}
	for other, merged := range l.Merged {
		if _, err := os.Stat(l.dir(other)); other != image && !errors.Is(err, fs.ErrNotExist) {
			next.Merged[other] = merged
		}
	}
	raw, err := json.Marshal(next)
	if err == nil {
		err = atomicfile.Write(filepath.Join(l.data, indexFile), 0o600, raw)
	}
	if err == nil {
		*l = next
	}
	return dir, err
}

// setEtcAside empties a layer's /etc for a merge. What the layer had until then is
// kept, under a name that a merge which starts again does not take for its own.
func setEtcAside(dir string, merged uint64) error {
	etc, aside := filepath.Join(dir, "upper/etc"), filepath.Join(dir, "replaced", strconv.FormatUint(merged, 10))
	if _, err := os.Stat(aside); err != nil {
		if err := errors.Join(os.RemoveAll(filepath.Dir(aside)), os.Mkdir(filepath.Dir(aside), 0o700)); err != nil {
			return err
		}
		if err := os.Rename(etc, aside); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return os.RemoveAll(etc)
}

// removeUnused removes the layers that neither a slot nor a coming merge needs.
func (l *layers) removeUnused(inUse []string) error {
	entries, err := os.ReadDir(filepath.Join(l.data, layersDir))
	if inUse == nil || l.Last == "" || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		name := entry.Name()
		if name == l.Last || slices.Contains(inUse, name) {
			continue
		}
		// Renamed first, so that half a layer is never taken for a layer.
		trash := l.dir(strings.TrimSuffix(name, ".old") + ".old")
		if os.Rename(l.dir(name), trash) != nil {
			trash = l.dir(name)
		}
		delete(l.Merged, name)
		err = errors.Join(err, os.RemoveAll(trash))
	}
	return err
}
