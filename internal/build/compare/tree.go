package compare

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/format/fstree"
)

const blockSize = 4096

// A tree is a root's image, with all its paths.
type tree struct {
	*fsread.FS
	image   *watchedImage
	entries map[string]entry
}

type entry struct {
	ref   uint64
	kind  uint16
	size  int64
	owner fstree.Owner
	// target is a link's.
	target string
}

// A stretch is some bytes of an image.
type stretch struct{ offset, length int64 }

// A watchedImage notes what is read, which tells where a file lies in any kind of file system.
type watchedImage struct {
	io.ReaderAt
	reads []stretch
}

func (w *watchedImage) ReadAt(p []byte, offset int64) (int, error) {
	w.reads = append(w.reads, stretch{offset, int64(len(p))})
	return w.ReaderAt.ReadAt(p, offset)
}

func openTree(ctx context.Context, image io.ReaderAt) (t *tree, err error) {
	t = &tree{image: &watchedImage{ReaderAt: image}, entries: map[string]entry{}}
	if t.FS, err = fsread.Recognise(t.image); err != nil {
		return nil, err
	}
	defer fstree.Catch(&err)
	t.add(ctx, "/", t.Root, map[uint64]bool{})
	return t, nil
}

func (t *tree) add(ctx context.Context, name string, ref uint64, folders map[uint64]bool) {
	fstree.Check(context.Cause(ctx))
	t.image.reads = nil
	n := t.Node(ref)
	e := entry{ref: ref, kind: n.Kind, owner: n.Owner()}
	switch n.Kind {
	case unix.S_IFREG:
		e.size = n.Size
	case unix.S_IFLNK:
		e.target = string(n.Content())
	case unix.S_IFDIR:
		fstree.Require(!folders[ref], "its folders form a circle")
		folders[ref] = true
		for child, ref := range n.Entries() {
			if child != "." && child != ".." {
				t.add(ctx, path.Join(name, child), ref, folders)
			}
		}
	default:
		e.kind = 0 // Not every reader tells devices, pipes and sockets apart.
	}
	t.entries[name] = e
}

// read returns the hash of an entry's content, and where the image has that.
func (t *tree) read(e entry) (sum [sha256.Size]byte, stored []stretch, err error) {
	if e.kind != unix.S_IFREG {
		return sha256.Sum256([]byte(e.target)), nil, nil
	}
	defer fstree.Catch(&err)
	n, hash := t.Node(e.ref), sha256.New()
	t.image.reads = nil
	// One file system may have a hole where another stores zeros, so only the other bytes count, with their places.
	visit := func(offset int64, data []byte) {
		const sector = 512
		for chunk := range slices.Chunk(data, sector) {
			if len(bytes.TrimLeft(chunk, "\x00")) > 0 {
				hash.Write(binary.LittleEndian.AppendUint64(nil, uint64(offset)))
				hash.Write(chunk)
			}
			offset += sector
		}
	}
	if n.Pieces != nil {
		n.Pieces(visit)
	} else {
		visit(0, n.Content())
	}
	return [sha256.Size]byte(hash.Sum(nil)), t.image.reads, nil
}

// place follows the links that lead to a path's last name, as from /bin to /usr/bin.
func (t *tree) place(name string) string {
	name = path.Join("/", name)
	dir, err := inroot.Resolve(path.Dir(name), func(link string) (string, error) { return t.entries[link].target, nil })
	if err != nil {
		return name
	}
	return path.Join(dir, path.Base(name))
}

// share splits the cost of each fetched block among the files that lie in it, by their bytes there.
func share(places [][]stretch, fetches func(visit func(offset, length, size int64))) []int64 {
	eachBlock := func(s stretch, visit func(block, length int64)) {
		for at, end := s.offset, s.offset+s.length; at < end; at += blockSize - at%blockSize {
			visit(at/blockSize, min(end-at, blockSize-at%blockSize))
		}
	}
	costs, claimed := map[int64]float64{}, map[int64]int64{}
	fetches(func(offset, length, size int64) {
		eachBlock(stretch{offset, length}, func(block, part int64) { costs[block] += float64(size*part) / float64(length) })
	})
	for _, s := range slices.Concat(places...) {
		eachBlock(s, func(block, length int64) { claimed[block] += length })
	}
	shares := make([]int64, len(places))
	for i, stretches := range places {
		var sum float64
		for _, s := range stretches {
			eachBlock(s, func(block, length int64) { sum += costs[block] * float64(length) / float64(claimed[block]) })
		}
		shares[i] = int64(sum)
	}
	return shares
}
