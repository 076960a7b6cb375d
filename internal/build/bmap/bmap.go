// Package bmap notes which blocks of an image are written, and describes them in bmaptool's format.
package bmap

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"iter"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

const blockSize = 4096

// Recorder is a disk that remembers its writes. The file system's holes would not do: some turn written zeros into holes.
type Recorder struct {
	blockdev.Lockable
	mu      sync.Mutex
	written []byte
}

// WriteAt implements io.WriterAt.
func (r *Recorder) WriteAt(p []byte, off int64) (int, error) {
	n, err := r.Lockable.WriteAt(p, off)
	r.mu.Lock()
	defer r.mu.Unlock()
	for block := off / blockSize; n > 0 && block*blockSize < off+int64(n); block++ {
		if short := int(block/8) + 1 - len(r.written); short > 0 {
			r.written = append(r.written, make([]byte, short)...)
		}
		r.written[block/8] |= 1 << (block % 8)
	}
	return n, err
}

func (r *Recorder) isWritten(block int64) bool {
	return block/8 < int64(len(r.written)) && r.written[block/8]>>(block%8)&1 != 0
}

// Map returns the block map, in version 2.0 of the format.
func (r *Recorder) Map() ([]byte, error) {
	var ranges bytes.Buffer
	blocks, mapped := blockdev.RoundUp(r.Size(), blockSize)/blockSize, int64(0)
	for first := int64(0); first < blocks; first++ {
		end := first
		for r.isWritten(end) {
			end++
		}
		if end == first {
			continue
		}
		hash := sha256.New()
		if _, err := io.Copy(hash, io.NewSectionReader(r, first*blockSize, min(end*blockSize, r.Size())-first*blockSize)); err != nil {
			return nil, err
		}
		fmt.Fprintf(&ranges, "    <Range chksum=\"%x\">%d-%d</Range>\n", hash.Sum(nil), first, end-1)
		mapped, first = mapped+end-first, end
	}
	// The file's own checksum is taken with zeros in its place.
	blank := strings.Repeat("0", 2*sha256.Size)
	document := fmt.Appendf(nil, `<?xml version="1.0" ?>
<bmap version="2.0">
  <ImageSize>%d</ImageSize>
  <BlockSize>%d</BlockSize>
  <BlocksCount>%d</BlocksCount>
  <MappedBlocksCount>%d</MappedBlocksCount>
  <ChecksumType>sha256</ChecksumType>
  <BmapFileChecksum>%s</BmapFileChecksum>
  <BlockMap>
%s  </BlockMap>
</bmap>
`, r.Size(), blockSize, blocks, mapped, blank, ranges.Bytes())
	return bytes.Replace(document, []byte(blank), fmt.Appendf(nil, "%x", sha256.Sum256(document)), 1), nil
}

var rangePattern = regexp.MustCompile(`>(\d+)-(\d+)</Range>`)

// Ranges yields the start and the size, in bytes, of each range in what Map has returned.
func Ranges(document []byte) iter.Seq2[int64, int64] {
	return func(yield func(start, size int64) bool) {
		for _, match := range rangePattern.FindAllSubmatch(document, -1) {
			first, _ := strconv.ParseInt(string(match[1]), 10, 64)
			last, _ := strconv.ParseInt(string(match[2]), 10, 64)
			if !yield(first*blockSize, (last+1-first)*blockSize) {
				return
			}
		}
	}
}
