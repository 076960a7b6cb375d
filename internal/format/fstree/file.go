package fstree

import (
	"time"

	"golang.org/x/sys/unix"
)

// PieceBlock is the unit of a Piece.
const PieceBlock = 4096

// File is an inode of an image to be. A hard link is the same File under a second name.
type File struct {
	// Mode has the type and the permissions, as stat has.
	Mode         uint32
	UID, GID     uint32
	Time         time.Time
	Major, Minor uint32
	// Attributes has the extended attributes, with ACLs as getxattr returns them.
	Attributes map[string]string
	Target     string
	Children   map[string]*File
	// Size is a regular file's. Its Pieces are in order, and the rest of it is holes.
	Size   int64
	Pieces []Piece
}

// Piece is a run of a file's blocks. They lie at the byte At of where the content is kept.
type Piece struct{ First, Count, At int64 }

// Is reports whether f exists, and has a type like unix.S_IFDIR.
func (f *File) Is(kind uint32) bool { return f != nil && f.Mode&unix.S_IFMT == kind }
