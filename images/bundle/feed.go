package bundle

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/format/zblock"
)

// A feed builds the frame of each segment.
type feed interface {
	// next runs in order, with nil after the last segment.
	next(ctx context.Context, u *unpacked) error
	// load runs on several segments at once.
	load(ctx context.Context, u *unpacked) error
	// reload builds the frame in a surer way, if it came in one that may fail for a good bundle.
	reload(ctx context.Context, u *unpacked) (tried bool, err error)
}

func (r *Reader) feedFor(o ExtractOptions) feed {
	stream := streamFeed{r, o.Base}
	switch {
	case o.Plan != nil:
		return planFeed{fileFeed{stream, o.Plan.ranges}, o.Plan, semaphore.NewWeighted(fetchAhead), new(atomic.Int32)}
	case o.File != nil:
		return fileFeed{stream, r.decrypted(o.File)}
	default:
		return stream
	}
}

// streamFeed reads every byte of the bundle, in order.
type streamFeed struct {
	*Reader
	base io.ReaderAt
}

func (f streamFeed) next(_ context.Context, u *unpacked) error {
	if u == nil {
		return f.checkEnd(f.source)
	}
	u.layOutWhole()
	_, err := io.ReadFull(f.source, u.lists)
	if err == nil {
		_, err = io.ReadFull(f.source, u.data)
	}
	return manifest.ReadError(err)
}

func (f streamFeed) load(_ context.Context, u *unpacked) error {
	sum := sha256.New()
	sum.Write(u.lists)
	sum.Write(u.data)
	if err := f.checkStored(&u.segment, sum.Sum(nil)); err != nil {
		return err
	}
	return u.readContext(f.base)
}

func (streamFeed) reload(context.Context, *unpacked) (bool, error) { return false, nil }

// fileFeed reads whole segments, from wherever they are.
type fileFeed struct {
	streamFeed
	file Ranges
}

func (fileFeed) next(context.Context, *unpacked) error { return nil }

func (f fileFeed) load(ctx context.Context, u *unpacked) error {
	u.layOutWhole()
	u.isChecked = true
	start := f.dataOffset() + u.offset
	if err := fetchAll(ctx, f.file, []request{{u.lists, start}, {u.data, start + u.listSize}}); err != nil {
		return err
	}
	return f.streamFeed.load(ctx, u)
}

// planFeed takes what it can from the stock, and fetches the rest.
type planFeed struct {
	fileFeed
	*Plan
	// ahead limits the bytes of segments that are being fetched, which an interruption would lose.
	ahead *semaphore.Weighted
	// wrongGuesses counts the segments whose fetched pieces did match blocks that were left unread, less those that did not.
	wrongGuesses *atomic.Int32
}

// A bundle that was not made with the device's release in mind needs its history nearly always.
const mostWrongGuesses = 4

// unreadBlocks are in place, and lie before a piece that is fetched.
type unreadBlocks struct {
	room []byte
	from place
}

const fetchAhead = 2 << 20

// toFetch is a segment's share of ahead.
func (f planFeed) toFetch(u *unpacked) int64 {
	size := u.dataSize
	if steps, planned := f.steps[u.start]; planned {
		_, size = stepSizes(steps)
	}
	return min(size, fetchAhead)
}

func stepSizes(steps []step) (copiedBlocks, fetchedBytes int64) {
	for _, st := range steps {
		if st.from == nowhere {
			fetchedBytes += int64(st.size)
		} else {
			copiedBlocks += int64(st.count)
		}
	}
	return copiedBlocks, fetchedBytes
}

// errStock means that a block that was there at planning cannot be read.
var errStock = errors.New("cannot read the stock")

func (f planFeed) next(ctx context.Context, u *unpacked) error {
	if u == nil {
		return nil
	}
	return f.ahead.Acquire(ctx, f.toFetch(u))
}

func (f planFeed) load(ctx context.Context, u *unpacked) error {
	defer f.ahead.Release(f.toFetch(u))
	data := f.dataOffset() + u.offset + u.listSize
	steps, planned := f.steps[u.start]
	if !planned {
		u.layOutWhole()
		if err := fetchAll(ctx, f.ranges, []request{{u.data, data}}); err != nil {
			return err
		}
		return u.readContext(f.base)
	}
	u.startFrame(stepSizes(steps))
	history, guesses := f.findInPlace(u, steps), f.wrongGuesses.Load() < mostWrongGuesses
	var requests []request
	var at int64
	for _, st := range steps {
		if st.from == nowhere {
			requests = append(requests, request{u.extendFrame(int(st.size)), data + int64(st.offset)})
			at += int64(st.count)
			continue
		}
		for _, room := range u.extendRaw(int64(st.count)) {
			count := int64(len(room) / blockSize)
			if guesses {
				isHistoryInPlace := func(i int64) bool { return at+i < history && u.inPlace[at+i] }
				_ = eachStretch(count, isHistoryInPlace, func(start, end int64) error {
					blocks := room[start*blockSize : end*blockSize]
					u.unread = append(u.unread, unreadBlocks{blocks, st.from + place(start)})
					return nil
				})
			}
			mustRead := func(i int64) bool { return at+i < history && !guesses || !u.inPlace[at+i] }
			err := eachStretch(count, mustRead, func(start, end int64) error {
				if st.skew != 0 {
					_, err := f.stock.Running.ReadAt(room[start*blockSize:end*blockSize], (int64(st.from)+start)*blockSize+int64(st.skew))
					return err
				}
				return f.stock.read(room[start*blockSize:end*blockSize], st.from+place(start), u.start)
			})
			if err != nil {
				return errStock
			}
			st.from, at = st.from+place(count), at+count
		}
	}
	u.endFrame()
	if u.unread != nil {
		f.wrongGuesses.Add(-1)
	}
	return fetchAll(ctx, f.ranges, requests)
}

// findInPlace notes the stored blocks that need no writing. It returns how many blocks a fetched piece may still match.
func (f planFeed) findInPlace(u *unpacked, steps []step) (history int64) {
	var places []place
	block := u.start
	for _, r := range u.runs {
		for i := int64(0); r.kind == runStored && i < r.count; i++ {
			places = append(places, f.stock.target+place(block+i))
		}
		block += r.count
	}
	for _, st := range steps {
		if st.from == nowhere {
			history = int64(len(u.inPlace)) + int64(st.count)
		}
		for i := range place(st.count) {
			u.inPlace = append(u.inPlace, u.held != nil && st.from != nowhere && st.from+i == places[len(u.inPlace)])
		}
	}
	return history
}

// reload first reads the history. Then it fetches all, which is for a hint that misled, a slot that has rotted, or a proxy's slip.
func (f planFeed) reload(ctx context.Context, u *unpacked) (bool, error) {
	if unread := u.unread; unread != nil && !errors.Is(u.fault, errStock) {
		f.wrongGuesses.Add(2)
		u.unread = nil
		for _, blocks := range unread {
			_ = f.stock.read(blocks.room, blocks.from, u.start) // The segment's hash tells if this has failed.
		}
		return true, nil
	}
	if u.isChecked {
		return false, nil
	}
	return true, f.fileFeed.load(ctx, u)
}

// startFrame begins a frame that will not move while it takes these blocks raw, and this much data.
func (u *unpacked) startFrame(rawBlocks, data int64) {
	u.frame = u.withRoom(u.frame, rawBlocks*(blockSize+zblock.HeaderSize)+data+16)
	u.frame, u.history = zblock.StartFrame(u.frame[:0]), nil
	u.inPlace, u.unread, u.isPatch, u.isChecked = u.inPlace[:0], nil, false, false
}

func (u *unpacked) endFrame() { u.frame = zblock.EndFrame(u.frame) }

// extendFrame returns room for size bytes at the end of the frame.
func (u *unpacked) extendFrame(size int) []byte {
	u.frame = u.frame[:len(u.frame)+size]
	return u.frame[len(u.frame)-size:]
}

// extendRaw adds raw zstd blocks for count blocks of content, and returns their room.
func (u *unpacked) extendRaw(count int64) (rooms [][]byte) {
	for left := int(count * blockSize); left > 0; left -= zblock.MaxContent {
		u.frame = zblock.AppendRawHeader(u.frame, min(left, zblock.MaxContent))
		rooms = append(rooms, u.extendFrame(min(left, zblock.MaxContent)))
	}
	return rooms
}

// layOutWhole makes room for the segment's context, and for all that the bundle stores of it.
func (u *unpacked) layOutWhole() {
	u.startFrame(u.contextBlocks(), u.dataSize)
	for _, e := range u.context {
		u.history = append(u.history, u.extendRaw(e.count)...)
	}
	u.lists = slices.Grow(u.lists[:0], int(u.listSize))[:u.listSize]
	u.data, u.isPatch = u.extendFrame(int(u.dataSize)), u.patchSize > 0
	u.endFrame()
}

// readContext fills the room that layOutWhole made.
func (u *unpacked) readContext(base io.ReaderAt) error {
	rooms := u.history
	for _, e := range u.context {
		for block := e.start; block < e.start+e.count; rooms = rooms[1:] {
			if err := readBlocks(base, rooms[0], block); err != nil {
				return err
			}
			block += int64(len(rooms[0]) / blockSize)
		}
	}
	return nil
}
