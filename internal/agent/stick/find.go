package stick

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/install/anybundle"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
)

// Bundle is a file that says it is a bundle. Nothing that it says is trusted yet.
type Bundle struct {
	Path, Version string
	Size          int64
}

// Find looks at the files in dir and in the folders directly in it, whatever their names.
func Find(dir string) (bundles []Bundle) {
	// Past this many files, only those named like bundles are opened.
	const mostFiles = 5000
	for seen, dirs := 0, []string{dir}; len(dirs) > 0; dirs = dirs[1:] {
		entries, _ := os.ReadDir(dirs[0])
		for _, entry := range entries {
			path := filepath.Join(dirs[0], entry.Name())
			// Hidden folders hold what the user has thrown away.
			if entry.IsDir() && dirs[0] == dir && !strings.ContainsAny(entry.Name()[:1], ".$") {
				dirs = append(dirs, path)
				continue
			}
			seen++
			isNamedAsBundle := slices.Contains([]string{".twb", ".struxb"}, strings.ToLower(filepath.Ext(path)))
			if entry.Type().IsRegular() && (seen <= mostFiles || isNamedAsBundle) {
				if b, ok := look(path); ok {
					bundles = append(bundles, b)
				}
			}
		}
	}
	return bundles
}

func look(path string) (Bundle, bool) {
	file, err := os.Open(path)
	if err != nil {
		return Bundle{}, false
	}
	defer file.Close()
	b := Bundle{Path: path}
	if info, err := file.Stat(); err == nil {
		b.Size = info.Size()
	}
	head, _, err := anybundle.Peek(file)
	if err == nil {
		b.Version = head.Version
	}
	// One that is damaged is still a bundle, whose refusal the user should hear of.
	return b, !errors.Is(err, manifest.ErrNotBundle) && b.Size > 16
}

const mountsDir = bootinfo.Dir + "/usb"

// FindOn mounts a stick's volumes. It returns the newest bundle first, and of equals the smallest.
func FindOn(s Stick, complain func(error)) (bundles []Bundle, unmount func()) {
	var undo []func()
	for _, volume := range s.Volumes {
		dir := filepath.Join(mountsDir, filepath.Base(volume))
		unmount, err := Mount(volume, dir)
		if err != nil {
			complain(err)
			continue
		}
		if found := Find(dir); len(found) > 0 {
			undo, bundles = append(undo, unmount), append(bundles, found...)
		} else {
			unmount()
		}
	}
	slices.SortStableFunc(bundles, func(x, y Bundle) int {
		return cmp.Or(version.Compare(y.Version, x.Version), cmp.Compare(x.Size, y.Size))
	})
	return bundles, func() {
		for _, unmount := range undo {
			unmount()
		}
	}
}

// SourceName is how messages and the audit log name a bundle that FindOn has found.
func SourceName(path string) string { return "usb:" + path[len(mountsDir)+1:] }
