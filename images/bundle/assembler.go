package bundle

import (
	"crypto/sha256"
	"fmt"
	"io"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
)

var zeros [256 << 10]byte

// An assembler completes, verifies and outputs segments, in order.
type assembler struct {
	ExtractOptions
	size int64
	tree *verity.Tree
	done int64
	// seen stands in for the image when there is none to read repeats from.
	seen []verity.Hash
}

// verify adds the repeats, which earlier segments hold, and checks the content hash.
func (a *assembler) verify(u *unpacked) error {
	if a.Image != nil {
		if err := u.copyRuns(runRepeat, a.Image); err != nil {
			return err
		}
	}
	for _, r := range u.runs {
		if r.kind == runRepeat && a.Image == nil {
			u.leaves = append(u.leaves, a.seen[r.source:r.source+r.count]...)
		}
	}
	sum := sha256.New()
	u.eachLeaf(func(leaf *verity.Hash) { sum.Write(leaf[:]) })
	if verity.Hash(sum.Sum(nil)) != u.contentHash {
		return fmt.Errorf("%w: the segment at block %d does not match its hash", manifest.ErrDamaged, u.start)
	}
	return nil
}

func (a *assembler) output(u *unpacked) error {
	u.eachLeaf(func(leaf *verity.Hash) {
		a.tree.Add(*leaf)
		if a.Image == nil {
			a.seen = append(a.seen, *leaf)
		}
	})
	if a.Image == nil {
		return nil
	}
	return u.eachRun(func(r run, at int64) error {
		if r.kind != runZero {
			return a.write(u.blocks[at*blockSize : (at+r.count)*blockSize])
		}
		for left := r.count * blockSize; left > 0; left -= int64(len(zeros)) {
			if err := a.write(zeros[:min(left, int64(len(zeros)))]); err != nil {
				return err
			}
		}
		return nil
	})
}

func (a *assembler) write(blocks []byte) error {
	_, err := a.Image.Write(blocks)
	if a.done += int64(len(blocks)); a.Progress != nil {
		a.Progress(min(a.done, a.size))
	}
	return err
}

// copyRuns appends and hashes the blocks of one kind of run.
func (u *unpacked) copyRuns(kind runKind, from io.ReaderAt) error {
	for _, r := range u.runs {
		if r.kind == kind {
			start := len(u.blocks)
			u.blocks = u.blocks[:start+int(r.count*blockSize)]
			if err := readBlocks(from, u.blocks[start:], r.source); err != nil {
				return err
			}
			u.leaves = verity.AppendLeaves(u.leaves, u.blocks[start:])
		}
	}
	return nil
}

// eachRun visits the runs in order, with the place of each in blocks and leaves.
func (u *unpacked) eachRun(visit func(r run, at int64) error) error {
	stored := u.blocksOf(runStored)
	next := [...]int64{runStored: 0, runBase: stored, runRepeat: stored + u.blocksOf(runBase)}
	for _, r := range u.runs {
		if err := visit(r, next[r.kind]); err != nil {
			return err
		}
		next[r.kind] += r.count
	}
	return nil
}

// eachLeaf visits the hash of every block of the segment.
func (u *unpacked) eachLeaf(visit func(leaf *verity.Hash)) {
	zero := verity.ZeroLeaf()
	_ = u.eachRun(func(r run, at int64) error {
		for i := range r.count {
			if r.kind == runZero {
				visit(&zero)
			} else {
				visit(&u.leaves[at+i])
			}
		}
		return nil
	})
}
