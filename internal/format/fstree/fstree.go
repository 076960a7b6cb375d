// Package fstree finds files in a file system image, given its nodes. The reader of
// each format indexes freely into what it reads, and panics if that is malformed.
package fstree

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/inroot"
)

// MaxRead bounds each file and directory.
const MaxRead = 64 << 20

var le = binary.LittleEndian

// Node is a file, a link or a directory.
type Node struct {
	Kind uint16
	// Size is set for a regular file.
	Size int64
	// Owner has the permissions too. It may be nil.
	Owner   func() Owner
	Content func() []byte
	// Pieces, if set, reads a regular file of any size. It leaves out holes.
	Pieces  func(visit func(offset int64, data []byte))
	Entries func() map[string]uint64
}

// Owner says who may use a node.
type Owner struct{ UID, GID, Permissions int64 }

// Join returns a file's content from its pieces.
func Join(size int64, pieces func(visit func(offset int64, data []byte))) []byte {
	content := Allocate(size)
	pieces(func(offset int64, data []byte) { copy(content[offset:], data) })
	return content
}

// FS is an open image.
type FS struct {
	// Root refers to the top directory, and Node follows such a reference.
	Root uint64
	Node func(ref uint64) Node
}

// Exists reports whether name leads to anything.
func (f *FS) Exists(name string) (ok bool, err error) {
	defer Catch(&err)
	_, ok = f.follow(name)
	return ok, nil
}

// ReadFile returns a file's content. It follows links within the image.
func (f *FS) ReadFile(name string) (content []byte, err error) {
	defer Catch(&err)
	n, ok := f.follow(name)
	if !ok || n.Kind != unix.S_IFREG {
		return nil, &fs.PathError{Op: "read", Path: name, Err: fs.ErrNotExist}
	}
	return n.Content(), nil
}

// List returns the names in a directory, sorted. What is not a directory has none.
func (f *FS) List(name string) (names []string, err error) {
	defer Catch(&err)
	n, ok := f.follow(name)
	if !ok || n.Kind != unix.S_IFDIR {
		return nil, nil
	}
	names = slices.Sorted(maps.Keys(n.Entries()))
	return slices.DeleteFunc(names, func(s string) bool { return s == "." || s == ".." }), nil
}

// AnyFile reports whether match is true of some regular file that has from least to MaxRead bytes.
func (f *FS) AnyFile(least int64, match func(content []byte) bool) (found bool, err error) {
	defer Catch(&err)
	for n := range f.Nodes {
		if n.Kind == unix.S_IFREG && n.Size >= least && n.Size <= MaxRead && match(n.Content()) {
			return true, nil
		}
	}
	return false, nil
}

// Nodes yields each inode once, in the order of the names. It panics on a malformed image.
func (f *FS) Nodes(yield func(Node) bool) {
	seen := map[uint64]bool{f.Root: true}
	for todo := []uint64{f.Root}; len(todo) > 0; todo = todo[1:] {
		n := f.Node(todo[0])
		if !yield(n) {
			return
		}
		if n.Kind != unix.S_IFDIR {
			continue
		}
		entries := n.Entries()
		for _, name := range slices.Sorted(maps.Keys(entries)) {
			if ref := entries[name]; !seen[ref] {
				seen[ref], todo = true, append(todo, ref)
			}
		}
	}
}

func (f *FS) follow(name string) (Node, bool) {
	resolved, err := inroot.Resolve(name, func(path string) (string, error) {
		if n, ok := f.lookup(path); ok && n.Kind == unix.S_IFLNK {
			return string(n.Content()), nil
		}
		return "", nil
	})
	Check(err)
	return f.lookup(resolved)
}

func (f *FS) lookup(path string) (Node, bool) {
	n := f.Node(f.Root)
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if n.Kind != unix.S_IFDIR {
			return n, false
		}
		ref, ok := n.Entries()[name]
		if !ok {
			return n, false
		}
		n = f.Node(ref)
	}
	return n, true
}

// Catch makes a reader's panic an error. It must be deferred.
func Catch(err *error) {
	switch problem := recover().(type) {
	case nil:
	case runtime.Error:
		*err = fmt.Errorf("malformed file system (%w)", problem)
	case error:
		*err = problem
	default:
		panic(problem)
	}
}

// Check panics on an error.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

// Require panics unless ok.
func Require(ok bool, problem string) {
	if !ok {
		panic(errors.New(problem))
	}
}

// Allocate panics on a size past MaxRead.
func Allocate(size int64) []byte {
	Require(size >= 0 && size <= MaxRead, "a file or directory is too large to inspect")
	return make([]byte, size)
}

// Source is an image.
type Source struct{ io.ReaderAt }

// Read panics unless it gets all.
func (s Source) Read(offset, size int64) []byte {
	data := Allocate(size)
	if n, err := s.ReadAt(data, offset); n < len(data) {
		Check(fmt.Errorf("read at offset %d: %w", offset, err))
	}
	return data
}

// ReadPieces passes on a stretch of the image, which belongs at offset in a file.
func (s Source) ReadPieces(start, size, offset int64, visit func(offset int64, data []byte)) {
	const piece = 1 << 20
	for done := int64(0); done < size; done += piece {
		visit(offset+done, s.Read(start+done, min(piece, size-done)))
	}
}

// U16 reads a little-endian number.
func U16(b []byte, at int) int64 { return int64(le.Uint16(b[at:])) }

// U32 reads a little-endian number.
func U32(b []byte, at int) int64 { return int64(le.Uint32(b[at:])) }

// U64 reads a little-endian number.
func U64(b []byte, at int) int64 { return int64(le.Uint64(b[at:])) }
