package bundle

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/twinboot/twinboot/internal/format/superblock"
)

// An anchor is a place that can be told by the bytes before it, wherever those have moved.
// About one byte in a thousand is one. A bundle lists the first in each span.
const (
	spanBlocks  = 4
	anchorReach = 64
	anchorLimit = 1 << 54
	anchorSize  = 6
	// An image below this size is not worth a search.
	leastAnchored = 256 << 10
)

var gears = sync.OnceValue(func() *[256]uint64 {
	var table [256]uint64
	for i := range table {
		sum := sha256.Sum256([]byte{byte(i)})
		table[i] = binary.LittleEndian.Uint64(sum[:])
	}
	return &table
})

// A roller is the hash of the last anchorReach bytes. Earlier ones have been shifted out.
type roller uint64

// nextAnchor takes bytes up to and including the next anchor, and returns how many that are.
func (r *roller) nextAnchor(content []byte) (taken int, found bool) {
	table, hash := gears(), uint64(*r)
	for i, c := range content {
		if hash = hash<<1 + table[c]; hash < anchorLimit {
			*r = roller(hash)
			return i + 1, true
		}
	}
	*r = roller(hash)
	return len(content), false
}

func (r *roller) sum() uint32 { return uint32(*r >> 22) }

// appendAnchors adds those of one group.
func appendAnchors(table, content []byte) []byte {
	for span := range slices.Chunk(content, spanBlocks*blockSize) {
		var r roller
		end := 0
		for found := true; found && end < anchorReach; {
			var taken int
			taken, found = r.nextAnchor(span[end:])
			end += taken
		}
		table = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint16(table, uint16(end)), r.sum())
	}
	return table
}

func spansIn(blocks int64) int64 { return (blocks + spanBlocks - 1) / spanBlocks }

// anchorTable returns where the segment's anchors are in its piece lists, if it has any.
// They follow the list of a first group with one block, which no reader without anchors looks at.
func (s *segment) anchorTable() (table extent) {
	first := slices.IndexFunc(s.runs, func(r run) bool { return r.kind == runStored })
	if first < 0 || s.runs[first].count != 1 {
		return extent{}
	}
	table.start = int64(1 + len(binary.AppendUvarint(nil, uint64(s.runs[first].dataSize))) + hintSize)
	for _, e := range s.storedExtents() {
		table.count += spansIn(e.count) * anchorSize
	}
	if table.start+table.count != s.runs[first].listSize {
		return extent{}
	}
	return table
}

// needsAnchors is false where data moves only by whole blocks: in an ext4, and in an image that has kept most of its predecessor's.
func needsAnchors(image *hashedImage, previous *predecessor) bool {
	super, _ := superblock.Read(image)
	if image.Size() < leastAnchored || super.Type == superblock.Ext4 {
		return false
	}
	fresh := 0
	for _, leaf := range image.leaves {
		if previous.lacks(leaf) {
			fresh++
		}
	}
	return previous == nil || 3*fresh > len(image.leaves)
}

// looksRandom is true of a block that is compressed already, and so loses nothing by being a piece of its own.
func looksRandom(block []byte) bool {
	var counts [256]int
	for _, c := range block {
		counts[c]++
	}
	return slices.Max(counts[:]) < blockSize/32
}
