package squashfs

import (
	"math"

	"golang.org/x/sys/unix"
)

var types = map[uint32]uint16{
	unix.S_IFDIR: dirType, unix.S_IFREG: fileType, unix.S_IFLNK: linkType, unix.S_IFBLK: blockType,
	unix.S_IFCHR: charType, unix.S_IFIFO: pipeType, unix.S_IFSOCK: socketType,
}

func (n *node) kind() uint16 { return types[n.Mode&unix.S_IFMT] }

// addInode takes the long form only where the short one cannot hold all. A folder's children must have been added.
func (t *tables) addInode(n *node) {
	attributes := t.attributeSet(n.Attributes)
	isLong := len(n.Attributes) > 0
	var fields []any
	switch n.kind() {
	case dirType:
		fields, isLong = t.folderFields(n, attributes, isLong)
	case fileType:
		fields, isLong = fileFields(n, attributes, isLong)
	case linkType:
		fields = []any{n.links, uint32(len(n.Target)), []byte(n.Target)}
	case blockType, charType:
		fields = []any{n.links, n.Minor&0xff | n.Major<<8 | n.Minor&^0xff<<12}
	default:
		fields = []any{n.links}
	}
	kind := n.kind()
	if isLong && kind > fileType {
		fields = append(fields, attributes)
	}
	if isLong {
		kind += longForm
	}
	n.ref = t.inodes.ref()
	t.inodes.add(kind, uint16(n.Mode&0o7777), t.id(n.UID), t.id(n.GID), uint32(n.Time.Unix()), n.number)
	t.inodes.add(fields...)
}

func fileFields(n *node, attributes uint32, isLong bool) ([]any, bool) {
	var start, holes int64
	var blocks []uint32
	fragment, offset := uint32(noFragment), uint32(0)
	switch c := n.content; {
	case c == nil:
	case c.unit.isFragment:
		fragment, offset = c.unit.index, uint32(c.offset)
	default:
		start, blocks = c.unit.start, c.unit.blocks
	}
	for i, stored := range blocks {
		if stored == 0 {
			holes += min(n.Size-int64(i)*blockSize, blockSize)
		}
	}
	if isLong || n.links > 1 || holes > 0 || max(start, n.Size) > math.MaxUint32 {
		return []any{start, n.Size, holes, n.links, fragment, offset, attributes, blocks}, true
	}
	return []any{uint32(start), fragment, offset, uint32(n.Size), blocks}, false
}

// folderFields adds the folder's entries. A large one gets an index, so that a lookup reads one block of them.
func (t *tables) folderFields(n *node, attributes uint32, isLong bool) ([]any, bool) {
	start, parent := t.folders.ref(), n.number+1
	if n.parent != nil {
		parent = n.parent.number
	}
	var index []any
	var size, indexed uint32
	var indexCount uint16
	for first := 0; first < len(n.children); {
		if size-indexed >= metadataBlockSize && indexCount < math.MaxUint16 {
			index = append(index, size, uint32(t.folders.ref()>>16), uint32(len(n.names[first])-1), []byte(n.names[first]))
			indexed, indexCount = size, indexCount+1
		}
		run, count := encodeEntries(n.names[first:], n.children[first:])
		t.folders.add(run)
		first, size = first+count, size+uint32(len(run))
	}
	// The size counts three bytes for "." and "..".
	size += 3
	if isLong || index != nil || size > math.MaxUint16 {
		return append([]any{n.links, size, uint32(start >> 16), parent, indexCount, uint16(start), attributes}, index...), true
	}
	return []any{uint32(start >> 16), n.links, uint16(size), uint16(start), parent}, false
}

// encodeEntries takes as many as can share a header: those whose inodes are in one block, and have numbers near each other.
func encodeEntries(names []string, children []*node) (run []byte, count int) {
	const mostEntries = 256
	block, base := children[0].ref>>16, children[0].number
	for ; count < min(len(children), mostEntries) && len(run) < metadataBlockSize; count++ {
		child := children[count]
		distance := int64(child.number) - int64(base)
		if child.ref>>16 != block || distance != int64(int16(distance)) {
			break
		}
		run = appendFields(run, uint16(child.ref), int16(distance), child.kind(), uint16(len(names[count])-1), []byte(names[count]))
	}
	return append(appendFields(nil, uint32(count-1), uint32(block), base), run...), count
}
