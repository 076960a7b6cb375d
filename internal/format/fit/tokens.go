package fit

import (
	"bytes"
	"encoding/binary"
	"iter"
	"path"

	"github.com/u-root/u-root/pkg/dt"
)

// The fields of a tree's header, by their offsets.
const (
	atTotalSize, atStructure, atStrings, atStringsSize = 4, 8, 12, 32
	headerSize                                         = 40
)

// The kinds of tokens.
const (
	beginNode, endNode, property, endTree = 1, 2, 3, 9
)

var be = binary.BigEndian

// A token is a piece of a tree's structure block. A signature goes by those, which no library shows.
type token struct {
	kind uint32
	// node is the path of the node that the token begins, ends or belongs to.
	node string
	raw  []byte
	// A property has a name, and a value that starts at valueOffset of the tree.
	name        string
	value       []byte
	valueOffset int
}

// tokens stops at the first thing that is malformed.
func tokens(tree []byte) iter.Seq[token] {
	from := func(offset uint64) []byte { return tree[min(offset, uint64(len(tree))):] }
	return func(yield func(token) bool) {
		if len(tree) < headerSize || be.Uint32(tree) != dt.Magic {
			return
		}
		node, stringsStart := "/", uint64(be.Uint32(tree[atStrings:]))
		for rest := from(uint64(be.Uint32(tree[atStructure:]))); len(rest) >= 4; {
			t, size := token{kind: be.Uint32(rest), node: node}, 4
			switch t.kind {
			case beginNode:
				name := untilZero(rest[4:])
				node = path.Join(node, name)
				t.node, size = node, size+len(name)+1
			case endNode:
				node = path.Dir(node)
			case property:
				if len(rest) < 12 || uint64(be.Uint32(rest[4:])) > uint64(len(rest)-12) {
					return
				}
				size = 12 + int(be.Uint32(rest[4:]))
				t.name = untilZero(from(stringsStart + uint64(be.Uint32(rest[8:]))))
				t.value, t.valueOffset = rest[12:size], len(tree)-len(rest)+12
			}
			size = min((size+3)&^3, len(rest))
			t.raw, rest = rest[:size], rest[size:]
			if !yield(t) || t.kind == endTree {
				return
			}
		}
	}
}

// untilZero takes no more than any real name has.
func untilZero(raw []byte) string {
	name, _, _ := bytes.Cut(raw[:min(len(raw), 256)], []byte{0})
	return string(name)
}

// find returns a property, or a token without a value.
func find(tree []byte, node, name string) token {
	for t := range tokens(tree) {
		if t.node == node && t.name == name {
			return t
		}
	}
	return token{}
}
