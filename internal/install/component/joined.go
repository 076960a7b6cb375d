package component

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sort"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/images/verity"
)

// mostJoined bounds the memory for an application with very many files.
const mostJoined = 16 << 10

// joinedFiles is a folder's files, one after the other. It stands in for the archive that they came from, which a device does not keep.
type joinedFiles struct {
	paths []string
	// ends has where each file ends.
	ends []int64
}

// joinFiles leaves out those too small to fill a block of an archive. It returns nil if none is left.
func joinFiles(dir string) *io.SectionReader {
	var j joinedFiles
	var size int64
	_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, _ error) error {
		if entry == nil || !entry.Type().IsRegular() || len(j.paths) == mostJoined {
			return nil
		}
		if info, err := entry.Info(); err == nil && info.Size() >= 2*verity.BlockSize {
			size += info.Size()
			j.paths, j.ends = append(j.paths, filepath.Join(dir, name)), append(j.ends, size)
		}
		return nil
	})
	if size == 0 {
		return nil
	}
	return io.NewSectionReader(j, 0, size)
}

// ReadAt gives zeros for what has gone meanwhile. The bundle's hashes then have that fetched.
func (j joinedFiles) ReadAt(p []byte, off int64) (done int, _ error) {
	clear(p)
	for i := sort.Search(len(j.ends), func(i int) bool { return j.ends[i] > off }); done < len(p); i++ {
		if i == len(j.ends) {
			return done, io.EOF
		}
		var start int64
		if i > 0 {
			start = j.ends[i-1]
		}
		at := off + int64(done)
		part := p[done:][:min(int64(len(p)-done), j.ends[i]-at)]
		if file, err := os.OpenFile(j.paths[i], os.O_RDONLY|unix.O_NONBLOCK|unix.O_NOFOLLOW, 0); err == nil {
			_, _ = file.ReadAt(part, at-start)
			_ = file.Close()
		}
		done += len(part)
	}
	return done, nil
}
