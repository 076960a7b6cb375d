package overlay

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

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
}

// openLayers takes a missing or damaged index for an empty one. No layer is
// emptied for that, since only a merge empties one.
func openLayers(data string) *layers {
	l := &layers{data: data}
	if raw, err := os.ReadFile(filepath.Join(data, indexFile)); err != nil || json.Unmarshal(raw, l) != nil || l.Merged == nil {
		l.Last, l.Merged = "", map[string]uint64{}
	}
	return l
}

func (l *layers) dir(image string) string {
	return filepath.Join(l.data, layersDir, filepath.Clean("/"+image))
}

// mergeSource returns the layer whose /etc this boot of image must carry over, if any.
func (l *layers) mergeSource(image string, armed uint64) string {
	// A state that was rebuilt has no arming on record.
	if merged, known := l.Merged[image]; known && (merged == armed || armed == 0) || l.Last == "" || l.Last == image {
		return ""
	}
	return l.dir(l.Last)
}

// enter prepares an image's layer and makes it the one in use. Writing the index
// commits that. Until then the source stays as it is, so the next boot starts again.
func (l *layers) enter(image string, armed uint64, slot string) (dir string, err error) {
	dir = l.dir(image)
	if merged, known := l.Merged[image]; known && merged == armed && l.Last == image {
		return dir, nil
	}
	upper := filepath.Join(dir, "upper")
	if err := makeDirLike(upper, slot); err != nil {
		return "", err
	}
	if _, err := os.Stat(filepath.Join(dir, defaultsFile)); err != nil {
		// The next merge needs these, and by then this slot may hold another image.
		if err := recordDefaults(filepath.Join(dir, defaultsFile), slot); err != nil {
			return "", err
		}
	}
	if source := l.mergeSource(image, armed); source != "" {
		if err := os.RemoveAll(filepath.Join(upper, "etc")); err != nil {
			return "", err
		}
		if err := mergeEtc(source, upper, slot); err != nil {
			return "", errors.Join(err, os.RemoveAll(filepath.Join(upper, "etc")))
		}
	}
	if err := syncFS(l.data); err != nil {
		return "", err
	}
	next := layers{data: l.data, Last: image, Merged: map[string]uint64{image: armed}}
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

func syncFS(dir string) error {
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(os.NewSyscallError("syncfs", unix.Syncfs(int(file.Fd()))), file.Close())
}
