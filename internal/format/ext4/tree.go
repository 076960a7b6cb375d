package ext4

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

// BlockSize is that of every file system that this package makes.
const BlockSize = blockSize

// A node is a File on its way into an image.
type node struct {
	*fstree.File
	path          string
	number, links int64
	parent        *node
	// pieces are what inline returns, if that is set: the blocks of a directory or a long link.
	// Keeping those would cost 4 KiB for each.
	pieces []fstree.Piece
	inline func() []byte
	// inInode and inBlock are the encoded attributes.
	inInode, inBlock []byte
	// blocks has the place of each block of the pieces. extra has those of the attributes and the extent tree.
	blocks, extra []uint32
}

func (n *node) eachBlock(visit func(index int, logical int64)) {
	index := 0
	for _, p := range n.pieces {
		for i := range p.Count {
			visit(index, p.First+i)
			index++
		}
	}
}

// read passes the blocks on in order, a good many at a time.
func (n *node) read(content io.ReaderAt, buffer []byte, visit func(index int, blocks []byte) error) error {
	if n.inline != nil {
		return visit(0, n.inline())
	}
	index := 0
	for _, p := range n.pieces {
		for done := int64(0); done < p.Count; {
			chunk := buffer[:min(int64(len(buffer)), (p.Count-done)*blockSize)]
			if _, err := content.ReadAt(chunk, p.At+done*blockSize); err != nil {
				return err
			}
			if err := visit(index, chunk); err != nil {
				return err
			}
			index, done = index+len(chunk)/blockSize, done+int64(len(chunk)/blockSize)
		}
	}
	return nil
}

const (
	lostFound = "lost+found"
	mostLinks = 65000
)

// list returns the inodes, parents first and otherwise by name.
func list(root *fstree.File) (nodes []*node, byFile map[*fstree.File]*node, err error) {
	top := *root
	top.Children = maps.Clone(root.Children)
	if top.Children == nil {
		top.Children = map[string]*fstree.File{}
	}
	if top.Children[lostFound] == nil {
		top.Children[lostFound] = &fstree.File{Mode: unix.S_IFDIR | 0o700, Time: root.Time}
	} else if !top.Children[lostFound].Is(unix.S_IFDIR) {
		return nil, nil, errors.New("/lost+found must be a folder")
	}
	byFile = map[*fstree.File]*node{}
	var visit func(f *fstree.File, path string, parent *node)
	visit = func(f *fstree.File, path string, parent *node) {
		n := byFile[f]
		if n == nil {
			n = &node{File: f, path: path, parent: parent, pieces: f.Pieces}
			nodes, byFile[f] = append(nodes, n), n
		}
		n.links++
		if f.Is(unix.S_IFDIR) {
			n.links++
			if parent != nil {
				parent.links++
			}
			for _, name := range slices.Sorted(maps.Keys(f.Children)) {
				visit(f.Children[name], path+"/"+name, n)
			}
		}
	}
	visit(&top, "", nil)
	nodes[0].parent = nodes[0]
	for _, n := range nodes {
		if n.links > mostLinks {
			return nil, nil, fmt.Errorf("%q has more than %d links or folders, which is ext4's limit",
				n.path, mostLinks)
		}
		if n.inInode, n.inBlock, err = encodeAttributes(n.Attributes); err != nil {
			return nil, nil, fmt.Errorf("%q: %w", n.path, err)
		}
	}
	return nodes, byFile, nil
}

// fillInline encodes what a directory or a long link holds, once the inodes have their numbers.
func (n *node) fillInline(byFile map[*fstree.File]*node) {
	switch {
	case n.Is(unix.S_IFDIR):
		entries := []entry{{".", n.number, n.Mode}, {"..", n.parent.number, n.Mode}}
		for _, name := range slices.Sorted(maps.Keys(n.Children)) {
			entries = append(entries, entry{name, byFile[n.Children[name]].number, n.Children[name].Mode})
		}
		n.inline = func() []byte { return directory(entries...) }
	case n.Is(unix.S_IFLNK) && len(n.Target) >= mapSize:
		n.inline = func() []byte { return []byte(n.Target + strings.Repeat("\x00", blockSize-len(n.Target))) }
	default:
		return
	}
	n.pieces = []fstree.Piece{{Count: int64(len(n.inline()) / blockSize)}}
}

// encodeInode fills in a blank one, but for the map of its blocks.
func (n *node) encodeInode(inode []byte) {

	var size int64
	if n.inline != nil {
		size = n.pieces[0].Count * blockSize
	}
	switch n.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		size = n.Size
	case unix.S_IFLNK:
		size = int64(len(n.Target))
		if n.inline == nil {
			copy(inode[atMap:], n.Target)
		}
	case unix.S_IFCHR, unix.S_IFBLK:
		if n.Major < 256 && n.Minor < 256 {
			le.PutUint32(inode[atMap:], n.Major<<8|n.Minor)
		} else {
			le.PutUint32(inode[atMap+4:], n.Minor&0xff|n.Major<<8|n.Minor&^0xff<<12)
		}
	}
	for at, value := range map[int]uint32{
		atMode: n.Mode, atUID: n.UID, atGID: n.GID, atUIDHigh: n.UID >> 16, atGIDHigh: n.GID >> 16,
		atLinks: uint32(n.links), atExtraSize: extraSize,
	} {
		le.PutUint16(inode[at:], uint16(value))
	}
	put32(inode, atSize, size)
	put32(inode, atSizeHigh, size>>32)
	put32(inode, atSectors, int64(len(n.blocks)+len(n.extra))*blockSize/512)
	// A time is a signed number of 32 bits, and two more bits that count periods of 136 years.
	seconds := min(max(n.Time.Unix(), -1<<31), 3<<32+1<<31-1)
	for i := range 3 {
		put32(inode, atTimes+4*i, seconds)
		put32(inode, atFineTimes+4*i, int64(n.Time.Nanosecond())<<2|(seconds-int64(int32(seconds)))>>32&3)
	}
	copy(inode[oldInodeSize+extraSize:], n.inInode)
	if n.inBlock != nil {
		le.PutUint32(inode[atAttributeBlock:], n.extra[0])
	}
}

type extent struct{ logical, count, start int64 }

func (n *node) extents() (all []extent) {
	const longest = 32768
	n.eachBlock(func(index int, logical int64) {
		place := int64(n.blocks[index])
		if last := len(all) - 1; last >= 0 && all[last].count < longest && all[last].logical+all[last].count == logical && all[last].start+all[last].count == place {
			all[last].count++
		} else {
			all = append(all, extent{logical, 1, place})
		}
	})
	return all
}

// An extent tree has so many entries in an inode, and in a block.
const entriesInInode, entriesInBlock = 4, blockSize/12 - 1

// encodeExtents returns the top of a tree, for the inode. store finds a place for each block below that.
func encodeExtents(entries []extent, store func(block []byte) int64) []byte {
	for depth := int64(0); ; depth++ {
		encode := func(entries []extent, room int) []byte {
			tree := make([]byte, 12+12*room)
			for at, value := range []int64{extentMagic, int64(len(entries)), int64(room), depth} {
				put16(tree, 2*at, value)
			}
			for i, e := range entries {
				put32(tree, 12+12*i, e.logical)
				if depth == 0 {
					put16(tree, 12+12*i+4, e.count)
					put32(tree, 12+12*i+8, e.start)
				} else {
					put32(tree, 12+12*i+4, e.start)
				}
			}
			return tree
		}
		if len(entries) <= entriesInInode {
			return encode(entries, entriesInInode)
		}
		var above []extent
		for some := range slices.Chunk(entries, entriesInBlock) {
			above = append(above, extent{logical: some[0].logical, start: store(encode(some, entriesInBlock))})
		}
		entries = above
	}
}
