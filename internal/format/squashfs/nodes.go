package squashfs

import (
	"fmt"
	"maps"
	"math"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/fstree"
)

// A node is a File on its way into an image.
type node struct {
	*fstree.File
	number, links uint32
	parent        *node
	// names and children are a folder's, in order.
	names    []string
	children []*node
	// content is set for a regular file that is not empty.
	content *content
	// ref is where its inode is, once that has been written.
	ref uint64
}

// namespaces has the start of each attribute's name, by the number that stands for it.
var namespaces = []string{"user.", "trusted.", "security."}

func namespaceOf(name string) int {
	return slices.IndexFunc(namespaces, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// list returns the inodes by name, each folder after all that it holds.
func list(root *fstree.File) (nodes []*node, err error) {
	byFile, ids := map[*fstree.File]*node{}, map[uint32]bool{}
	var visit func(f *fstree.File, name string) *node
	visit = func(f *fstree.File, name string) *node {
		if n := byFile[f]; n != nil {
			n.links++
			return n
		}
		ids[f.UID], ids[f.GID] = true, true
		if err == nil {
			err = checkHolds(f, name, len(ids))
		}
		n := &node{File: f, links: 1, names: slices.Sorted(maps.Keys(f.Children))}
		if f.Is(unix.S_IFDIR) {
			n.links++
		}
		for _, childName := range n.names {
			child := visit(f.Children[childName], path.Join(name, childName))
			n.children, child.parent = append(n.children, child), n
			if child.Is(unix.S_IFDIR) {
				n.links++
			}
		}
		nodes, byFile[f] = append(nodes, n), n
		n.number = uint32(len(nodes))
		return n
	}
	visit(root, "/")
	return nodes, err
}

func checkHolds(f *fstree.File, name string, ids int) error {
	for _, attribute := range slices.Sorted(maps.Keys(f.Attributes)) {
		if namespaceOf(attribute) < 0 {
			return fmt.Errorf("%q has an ACL, which a squashfs cannot hold: "+
				"take it off with `setfacl -b`, leave ACLs out with `tar --xattrs-exclude='system.*'`, or use ext4", name)
		}
	}
	switch {
	case f.Time.Unix() < 0 || f.Time.Unix() > math.MaxUint32:
		return fmt.Errorf("%q is dated %d, and a squashfs holds only 1970 to 2106: give it another date, or use ext4", name, f.Time.UTC().Year())
	case ids > math.MaxUint16:
		return fmt.Errorf("with %q there are more than the 65535 users and groups that a squashfs holds: use ext4", name)
	}
	return nil
}
