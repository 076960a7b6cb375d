package ext4

import (
	"context"
	"crypto/sha256"
	"io"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/fstree"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// Image is a root file system to be: without a journal or free room, since it is never written.
//
// The superblock, the descriptors, all inode tables and all bitmaps come first, in that order, and nothing has a backup.
// So an inode's place depends only on its number, and the groups can change without a file moving.
type Image struct {
	Root *fstree.File
	// Content is where the files' pieces lie.
	Content io.ReaderAt
	// Former, if set, is the release whose inode numbers and blocks are to be kept.
	Former *Former
	// Progress, if set, is told how many bytes have been written.
	Progress func(done, total int64)
}

const (
	inodesPerBlock     = blockSize / inodeSize
	mostInodesPerGroup = 8 * blockSize
)

// A geometry has the numbers that the superblock states.
type geometry struct{ blocks, groups, blocksPerGroup, inodesPerGroup int64 }

func ceil(n, unit int64) int64 { return (n + unit - 1) / unit }

func (g geometry) firstTable() int64 { return 1 + ceil(g.groups, groupsPerMeta) }
func (g geometry) firstBitmap() int64 {
	return g.firstTable() + g.groups*g.inodesPerGroup/inodesPerBlock
}
func (g geometry) firstFree() int64 { return g.firstBitmap() + 2*g.groups }

// Write writes the image to an empty file, and returns its size.
// The same files and the same former release give the same bytes.
func (m Image) Write(ctx context.Context, out io.WriterAt) (size int64, _ error) {
	nodes, byFile, err := list(m.Root)
	if err != nil {
		return 0, err
	}
	former := m.Former
	if former == nil {
		former = new(Former)
	}
	inodes := number(nodes, former)
	var used int64
	for _, n := range nodes {
		n.fillInline(byFile)
		n.eachBlock(func(int, int64) { used++ })
	}
	sums, err := m.sums(ctx, nodes)
	if err != nil {
		return 0, err
	}
	// A tenth of slack lets most releases keep every block.
	least := used + inodes/inodesPerBlock + 4
	limit := least + least/10
	groupsForBlocks := ceil(max(least, min(limit, int64(len(former.sums)))), blocksPerGroup)
	g := geometry{groups: max(groupsForBlocks, ceil(inodes, mostInodesPerGroup))}
	for ; ; g.groups++ {
		g.inodesPerGroup = blockdev.RoundUp(ceil(inodes, g.groups), inodesPerBlock)
		taken := make([]bool, max(g.firstFree(), min(limit, int64(len(former.sums)))))
		a := &allocation{former: former, limit: limit, taken: taken}
		for i := range g.firstFree() {
			a.taken[i] = true
		}
		for _, n := range nodes {
			count := 0
			n.eachBlock(func(int, int64) { count++ })
			n.blocks, n.extra = make([]uint32, count), nil
		}
		a.place(nodes, sums)
		a.placeExtras(nodes)
		g.blocks, g.blocksPerGroup = int64(len(a.taken)), blocksPerGroup
		if g.blocks > g.groups*blocksPerGroup {
			continue
		}
		if g.blocks <= (g.groups-1)*blocksPerGroup {
			// Many small files need more groups than their blocks would fill.
			g.blocksPerGroup = blockdev.RoundUp(ceil(g.blocks, g.groups), 8)
			g.blocks = g.groups * g.blocksPerGroup
		}
		w := &imageWriter{Image: m, geometry: g, out: out, total: used * blockSize}
		return g.blocks * blockSize, w.writeAll(ctx, nodes, a.taken)
	}
}

// number gives each node the number that its path had, or the lowest that is free. It returns how many inodes the image is to have.
func number(nodes []*node, former *Former) int64 {
	needed := int64(len(nodes)) + lostFoundInode
	inodes := needed + needed/16 + 32
	if former.inodes >= needed && former.inodes <= inodes+inodes/16 {
		inodes = former.inodes
	}
	taken := make([]bool, inodes+1)
	nodes[0].number = rootInode
	for _, n := range nodes[1:] {
		if was := former.files[n.path]; was != nil && was.number >= lostFoundInode && was.number <= inodes && !taken[was.number] {
			n.number, taken[was.number] = was.number, true
		}
	}
	next := int64(lostFoundInode)
	for _, n := range nodes {
		for ; n.number == 0; next++ {
			if !taken[next] {
				n.number = next
			}
		}
	}
	return inodes
}

// sums returns nil if there is no former image to compare with.
func (m Image) sums(ctx context.Context, nodes []*node) (all [][]uint64, err error) {
	buffer := make([]byte, 1<<20)
	for i := 0; i < len(nodes) && m.Former != nil && err == nil; i++ {
		all = append(all, nil)
		err = nodes[i].read(m.Content, buffer, func(_ int, blocks []byte) error {
			for block := range slices.Chunk(blocks, blockSize) {
				all[i] = append(all[i], sumOf(block))
			}
			return context.Cause(ctx)
		})
	}
	return all, err
}

type imageWriter struct {
	Image
	geometry
	out         io.WriterAt
	done, total int64
	// identity goes on to stand for all that has been written.
	identity [sha256.Size]byte
	err      error
}

func (w *imageWriter) write(place int64, data []byte) {
	if w.err == nil {
		w.identity = sha256.Sum256(le.AppendUint64(le.AppendUint64(w.identity[:], uint64(place)), sumOf(data)))
		_, w.err = w.out.WriteAt(data, place*blockSize)
	}
}

func (w *imageWriter) writeAll(ctx context.Context, nodes []*node, taken []bool) error {
	// The file must be as long as the image, even if that ends in a hole.
	w.write(w.blocks-1, make([]byte, blockSize))
	buffer := make([]byte, 1<<20)
	for _, n := range nodes {
		if err := n.read(w.Content, buffer, func(index int, blocks []byte) error { return w.writeBlocks(ctx, n.blocks[index:], blocks) }); err != nil {
			return err
		}
	}
	slices.SortFunc(nodes, func(a, b *node) int { return int(a.number - b.number) })
	for rest := nodes; len(rest) > 0; {
		table, index := make([]byte, blockSize), (rest[0].number-1)/inodesPerBlock
		for ; len(rest) > 0 && (rest[0].number-1)/inodesPerBlock == index; rest = rest[1:] {
			w.writeInode(rest[0], table[(rest[0].number-1)%inodesPerBlock*inodeSize:][:inodeSize])
		}
		w.write(w.firstTable()+index, table)
	}
	w.writeGroups(nodes, taken)
	return w.err
}

func (w *imageWriter) writeBlocks(ctx context.Context, places []uint32, blocks []byte) error {
	w.done += int64(len(blocks))
	if w.Progress != nil {
		w.Progress(w.done, w.total)
	}
	for len(blocks) > 0 {
		run := 1
		for run*blockSize < len(blocks) && places[run] == places[0]+uint32(run) {
			run++
		}
		w.write(int64(places[0]), blocks[:run*blockSize])
		places, blocks = places[run:], blocks[run*blockSize:]
	}
	if w.err != nil {
		return w.err
	}
	return context.Cause(ctx)
}

func (w *imageWriter) writeInode(n *node, inode []byte) {
	n.encodeInode(inode)
	extra := n.extra
	store := func(block []byte) (place int64) {
		place, extra = int64(extra[0]), extra[1:]
		w.write(place, block)
		return place
	}
	if n.inBlock != nil {
		store(n.inBlock)
	}
	if n.Is(unix.S_IFREG) || n.inline != nil {
		put32(inode, atInodeFlags, usesExtents)
		copy(inode[atMap:], encodeExtents(n.extents(), store))
	}
}

// writeGroups writes the bitmaps, the descriptors and the superblock. The nodes are in the order of their numbers.
func (w *imageWriter) writeGroups(nodes []*node, taken []bool) {
	const flexible, noBackups, atGroupsPerFlex = 0x200, 0x200, 0x174
	descriptors := make([]byte, w.groups*descriptorSize)
	var freeBlocks, freeInodes int64
	for number := range w.groups {
		first, inodes := number*w.blocksPerGroup, []run{{0, lostFoundInode - 1}}
		length := min(w.blocksPerGroup, w.blocks-first)
		var blocks []run
		for place := first; place < min(first+length, int64(len(taken))); place++ {
			if taken[place] {
				blocks = append(blocks, run{place, 1})
			}
		}
		inUse, folders := int64(lostFoundInode-2), int64(0)
		if number > 0 {
			inodes, inUse = nil, 0
		}
		for ; len(nodes) > 0 && nodes[0].number <= (number+1)*w.inodesPerGroup; nodes = nodes[1:] {
			inodes, inUse = append(inodes, run{nodes[0].number - 1, 1}), inUse+1
			if nodes[0].Is(unix.S_IFDIR) {
				folders++
			}
		}
		blockBitmap := bitmap(first, length, blocks...)
		inodeBitmap := bitmap(number*w.inodesPerGroup, w.inodesPerGroup, inodes...)
		w.write(w.firstBitmap()+2*number, append(blockBitmap, inodeBitmap...))
		d := descriptors[number*descriptorSize:]
		put32(d, 0x00, w.firstBitmap()+2*number)
		put32(d, 0x04, w.firstBitmap()+2*number+1)
		put32(d, 0x08, w.firstTable()+number*w.inodesPerGroup/inodesPerBlock)
		put16(d, 0x0c, length-int64(len(blocks)))
		put16(d, 0x0e, w.inodesPerGroup-inUse)
		put16(d, 0x10, folders)
		freeBlocks, freeInodes = freeBlocks+length-int64(len(blocks)), freeInodes+w.inodesPerGroup-inUse
	}
	w.write(1, descriptors)
	// Two releases never share a UUID, unless they are the same.
	uuid := [16]byte(w.identity[:])
	uuid[6], uuid[8] = uuid[6]&0x0f|0x80, uuid[8]&0x3f|0x80
	s := newSuperblock(w.geometry, freeBlocks, freeInodes, uuid)
	put32(s, atCompat, 0x08|noBackups) // ext_attr, sparse_super2
	put32(s, atIncompat, typedEntries|extents|flexible)
	put32(s, atReadOnlyCompat, 0x43) // sparse_super, large_file, extra_isize
	s[atGroupsPerFlex] = 4
	w.write(0, append(make([]byte, superStart), s...))
}
