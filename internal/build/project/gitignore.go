package project

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
)

// KeepOutOfGit adds to the .gitignore in dir the names that it lacks, and returns those.
// It does so outside a repository too, since `git init` may come later.
func KeepOutOfGit(dir string, names ...string) (added []string, _ error) {
	path := filepath.Join(dir, ".gitignore")
	content, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	present := strings.Fields(string(content))
	added = slices.DeleteFunc(names, func(name string) bool { return slices.Contains(present, name) })
	if len(added) == 0 {
		return nil, nil
	}
	if len(content) > 0 && content[len(content)-1] != '\n' {
		content = append(content, '\n')
	}
	return added, atomicfile.Write(path, 0o644, append(content, strings.Join(added, "\n")+"\n"...))
}
