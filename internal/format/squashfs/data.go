package squashfs

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"io"
	"runtime"
	"slices"
	"sort"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/pipeline"
	"github.com/twinboot/twinboot/internal/format/fstree"
)

type digest [sha256.Size]byte

// A content is what all files with the same bytes share.
type content struct {
	file *fstree.File
	unit *unit
	// offset is its place in a fragment.
	offset int64
	// isProgram is true of an ELF file.
	isProgram bool
	// isOld is true if the former image has it too.
	isOld bool
	// staysPlain is true if it is among Image.ForLoader.
	staysPlain bool
}

// A unit is data that must lie in one piece: a large file's blocks, or a fragment, which is one block of small files.
type unit struct {
	// blocks has the stored size of each, which is 0 for a hole.
	blocks     []uint32
	isFragment bool
	// index is a fragment's number.
	index uint32
	// Its bytes wait at sourceStart. If isKept, that is in the former image.
	source      io.ReaderAt
	sourceStart int64
	isKept      bool
	start       int64
}

func (u *unit) storedSize() (size int64) {
	for _, stored := range u.blocks {
		size += int64(stored &^ plainData)
	}
	return size
}

func (u *unit) isPlain() bool {
	return !slices.ContainsFunc(u.blocks, func(stored uint32) bool { return stored != 0 && stored&plainData == 0 })
}

// data is the files' part of an image.
type data struct {
	Image
	packer packer
	// contents is in the order of byFate, and else of the files' names.
	contents []*content
	byDigest map[digest]*content
	units    []*unit
}

func workers() int { return min(runtime.GOMAXPROCS(0), 16) }

// eachAtOnce calls work for each number below count, on all cores.
func eachAtOnce(ctx context.Context, count int, work func(i int) error) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(workers())
	for i := 0; i < count && running.Err() == nil; i++ {
		group.Go(func() (err error) {
			defer fstree.Catch(&err)
			return work(i)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}

// read fills block with a file's bytes, from an offset that is a multiple of blockSize.
func (d *data) read(f *fstree.File, block []byte, offset int64) error {
	const size = fstree.PieceBlock
	clear(block)
	end := offset + int64(len(block))
	first := sort.Search(len(f.Pieces), func(i int) bool { return (f.Pieces[i].First+f.Pieces[i].Count)*size > offset })
	for _, p := range f.Pieces[first:] {
		from, to := max(p.First*size, offset), min((p.First+p.Count)*size, end)
		if from >= to {
			break
		}
		if _, err := d.Content.ReadAt(block[from-offset:to-offset], p.At+from-p.First*size); err != nil {
			return err
		}
	}
	return nil
}

// identify gives each file its content.
func (d *data) identify(ctx context.Context, nodes []*node) error {
	digests, isProgram := make([]digest, len(nodes)), make([]bool, len(nodes))
	err := eachAtOnce(ctx, len(nodes), func(i int) (err error) {
		f, sum := nodes[i].File, sha256.New()
		block := make([]byte, min(f.Size, blockSize))
		for at := int64(0); at < f.Size && err == nil && ctx.Err() == nil; at += blockSize {
			block = block[:min(f.Size-at, blockSize)]
			err = d.read(f, block, at)
			sum.Write(block)
			isProgram[i] = isProgram[i] || at == 0 && bytes.HasPrefix(block, []byte("\x7fELF"))
		}
		sum.Sum(digests[i][:0])
		return err
	})
	d.byDigest = map[digest]*content{}
	for i, n := range nodes {
		if !n.Is(unix.S_IFREG) || n.Size == 0 {
			continue
		}
		if d.byDigest[digests[i]] == nil {
			d.byDigest[digests[i]] = &content{file: n.File, isProgram: isProgram[i]}
			d.contents = append(d.contents, d.byDigest[digests[i]])
		}
		n.content = d.byDigest[digests[i]]
		n.content.staysPlain = n.content.staysPlain || slices.Contains(d.ForLoader, n.File)
	}
	slices.SortStableFunc(d.contents, byFate)
	return err
}

// byFate brings together the files that are likely to change together, and so should share a fragment.
// A package's files have one date, and when it is built again all its programs change, and few of the others.
func byFate(a, b *content) int {
	switch {
	case a.isProgram == b.isProgram:
		return cmp.Compare(a.file.Time.Unix(), b.file.Time.Unix())
	case a.isProgram:
		return 1
	}
	return -1
}

// A job is one block to pack: all of some small files, or a part of a large one.
type job struct {
	unit    *unit
	members []*content
	offset  int64
}

// planRest gives a unit to each content that has none. Small files that have changed get fragments
// of their own, since they are the likeliest to change again, and would then displace the others.
func (d *data) planRest() (jobs []job) {
	type openFragment struct {
		job  int
		used int64
	}
	type fate struct{ isOld, staysPlain bool }
	open := map[fate]*openFragment{}
	begin := func(isFragment bool) *unit {
		d.units = append(d.units, &unit{isFragment: isFragment, source: d.Scratch})
		return d.units[len(d.units)-1]
	}
	for _, c := range d.contents {
		switch size := c.file.Size; {
		case c.unit != nil:
		case size >= blockSize:
			c.unit = begin(false)
			for at := int64(0); at < size; at += blockSize {
				jobs = append(jobs, job{c.unit, []*content{c}, at})
			}
		default:
			kind := fate{c.isOld, c.staysPlain}
			if open[kind] == nil || open[kind].used+size > blockSize {
				open[kind], jobs = &openFragment{job: len(jobs)}, append(jobs, job{unit: begin(true)})
			}
			fragment := open[kind]
			j := &jobs[fragment.job]
			c.unit, c.offset = j.unit, fragment.used
			j.members, fragment.used = append(j.members, c), fragment.used+size
		}
	}
	return jobs
}

// packRest compresses into Scratch what the former image does not have.
func (d *data) packRest(ctx context.Context) error {
	type item struct {
		job
		block, packed []byte
		stored        uint32
	}
	jobs := d.planRest()
	var begun, done, spooled int64
	items := pipeline.Items(2*workers(), func() *item { return &item{block: make([]byte, blockSize)} })
	return pipeline.Run(ctx, items, pipeline.Stages[*item]{
		Next: func(it *item) (bool, error) {
			if begun == int64(len(jobs)) {
				return false, nil
			}
			it.job = jobs[begun]
			begun++
			return true, nil
		},
		Work: func(it *item) error {
			block := it.block[:0]
			for _, c := range it.members {
				block = block[:c.offset+min(c.file.Size-it.offset, blockSize)]
				if err := d.read(c.file, block[c.offset:], it.offset); err != nil {
					return err
				}
			}
			it.packed, it.stored = nil, 0
			if it.unit.isFragment || bytes.Count(block, []byte{0}) < len(block) {
				it.packed, it.stored = d.packer.unless(it.members[0].staysPlain).pack(block, plainData)
			}
			return nil
		},
		Commit: func(it *item) error {
			if it.offset == 0 {
				it.unit.sourceStart = spooled
			}
			it.unit.blocks = append(it.unit.blocks, it.stored)
			_, err := d.Scratch.WriteAt(it.packed, spooled)
			spooled, done = spooled+int64(len(it.packed)), done+1
			d.Progress(done*blockSize, int64(len(jobs))*blockSize)
			return err
		},
	})
}
