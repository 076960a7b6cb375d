// Package provisioned is a device's own files, which the factory puts on the state partition.
package provisioned

import (
	"bytes"
	"encoding/json"
	"maps"
	"path"
	"slices"
)

// Magic starts each copy of a Record. An init that shows the files has it in its program.
const Magic = "TWINOWNF"

// Dir is where init keeps the files, below its own folder.
const Dir = "provisioned"

// Room is the most that Pack may return, so that it still fits once it is sealed.
const Room = 18 << 10

// IDFiles are the files that identify a device, the better one first.
var IDFiles = []string{"/etc/serial-number", "/etc/hostname"}

// File is one regular file.
type File struct {
	Mode    uint32 `json:"mode"`
	UID     int    `json:"uid,omitempty"`
	GID     int    `json:"gid,omitempty"`
	Size    int    `json:"size"`
	Content []byte `json:"-"`
}

// Files has them by their absolute paths.
type Files map[string]File

// Paths is sorted.
func (f Files) Paths() []string { return slices.Sorted(maps.Keys(f)) }

// Pack returns a line of JSON, and then the contents in the order of their paths.
func (f Files) Pack() []byte {
	list, contents := Files{}, []byte{'\n'}
	for _, name := range f.Paths() {
		file := f[name]
		file.Size = len(file.Content)
		list[name], contents = file, append(contents, file.Content...)
	}
	line, _ := json.Marshal(list)
	return append(line, contents...)
}

// Unpack returns no files if anything is amiss.
func Unpack(packed []byte) Files {
	var files Files
	line, contents, _ := bytes.Cut(packed, []byte{'\n'})
	if json.Unmarshal(line, &files) != nil || files == nil {
		return Files{}
	}
	for _, name := range files.Paths() {
		file := files[name]
		if file.Size < 0 || file.Size > len(contents) || name != path.Clean("/"+name) || name == "/" {
			return Files{}
		}
		file.Content, contents = contents[:file.Size], contents[file.Size:]
		files[name] = file
	}
	return files
}

// Record is how the files are stored. It has at most one of its fields.
type Record struct {
	Packed []byte `json:"packed,omitempty"`
	// Sealed replaces Packed at the first boot of a device that encrypts its data.
	Sealed []byte `json:"sealed,omitempty"`
}

// IsEmpty is true on a device that was never provisioned.
func (r Record) IsEmpty() bool { return len(r.Packed)+len(r.Sealed) == 0 }

// Equal compares two records.
func (r Record) Equal(other Record) bool {
	return bytes.Equal(r.Packed, other.Packed) && bytes.Equal(r.Sealed, other.Sealed)
}
