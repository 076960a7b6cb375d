// Package rootfs takes a root in any form that build systems emit, told by its content, and gives an image of it.
package rootfs

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/format/decompress"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/config"
)

// Options adjusts how a root is read.
type Options struct {
	// Stdin stands for the name "-".
	Stdin io.Reader
	// TempDir needs room for the root, twice.
	TempDir string
	// Partition picks one of a whole disk, by its name or number. Arch, a GOARCH, picks one image of a container archive.
	Partition, Arch string
	// ARMVersion picks among a container's images for arm: the newest that is not above it. It defaults to 7.
	ARMVersion int
	// Filesystem is what a tree becomes: a name that CheckFilesystem takes. It defaults to ext4.
	Filesystem string
	// DeviceBoard tells whether a bootloader reads a squashfs. If it is nil, the root's own configuration does.
	DeviceBoard *config.Board
	// AllRoot gives every file of a folder or an archive to root.
	AllRoot bool
	// Progress and Warn may be nil. total is 0 where it is unknown.
	Progress func(phase string, done, total int64)
	Warn     func(string)
}

// Root is either a ready image or a tree of files. The caller must close it.
type Root struct {
	Ready *io.SectionReader
	Tree  *Tree
	// Form says what it came as.
	Form string

	options Options
	ctx     context.Context //nolint:containedctx // A Root lasts for one command.
	files   []*os.File
}

// Open reads a file, a device, a pipe or a folder.
func Open(ctx context.Context, name string, options Options) (*Root, error) {
	if options.Progress == nil {
		options.Progress = func(string, int64, int64) {}
	}
	if options.Warn == nil {
		options.Warn = func(string) {}
	}
	options.Filesystem = normalFilesystem(options.Filesystem)
	r := &Root{options: options, ctx: ctx}
	err := r.open(name)
	switch {
	case err != nil:
	case r.Tree != nil:
		err = r.Tree.finish()
	case options.Filesystem != "" && !r.isReadyAs(options.Filesystem):
		err = fmt.Errorf("it is a ready image, which is not made into %s: give an archive or a folder, or leave --filesystem out", options.Filesystem)
	case options.AllRoot:
		err = errors.New("it is a ready image, whose owners cannot be changed")
	}
	if err == nil && options.Partition != "" && r.Form != formDisk {
		err = errors.New("it is no whole disk, so it has no partition to choose")
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("it ends too early: make or copy it again")
	}
	if err != nil {
		r.Close()
		if !errors.As(err, new(*os.PathError)) {
			err = fmt.Errorf("%s: %w", name, err)
		}
		return nil, err
	}
	return r, nil
}

// Close releases the source, and the room that was taken.
func (r *Root) Close() {
	for _, file := range r.files {
		_ = file.Close()
	}
}

func (r *Root) scratch() (*os.File, error) {
	file, err := atomicfile.Scratch(r.options.TempDir)
	if err == nil {
		r.files = append(r.files, file)
	}
	return file, err
}

func (r *Root) open(name string) error {
	if name == "-" && r.options.Stdin != nil {
		return r.read(r.options.Stdin, nil)
	}
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	r.files = append(r.files, file)
	info, err := file.Stat()
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return r.readFolder(name)
	case !info.Mode().IsRegular() && info.Mode().Type() != os.ModeDevice:
		return r.read(file, nil)
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	return r.read(io.NewSectionReader(file, 0, size), io.NewSectionReader(file, 0, size))
}

// A meteredReader reports how far the source has been read, and stops when asked to.
type meteredReader struct {
	*Root
	source      io.Reader
	done, total int64
}

func (m *meteredReader) Read(p []byte) (int, error) {
	if err := context.Cause(m.ctx); err != nil {
		return 0, err
	}
	n, err := m.source.Read(p)
	m.done += int64(n)
	m.options.Progress("reading", m.done, m.total)
	return n, err
}

// read takes a stream. whole is the same bytes, if they can be read at any place.
func (r *Root) read(source io.Reader, whole *io.SectionReader) (err error) {
	metered := &meteredReader{Root: r, source: source}
	if whole != nil {
		metered.total = whole.Size()
	}
	stream := bufio.NewReaderSize(metered, 1<<20)
	// An ext4 leaves its first KiB free for anything.
	if !hasSuperblock(stream) {
		plain, compressed, err := decompress.Reader(stream)
		if err != nil {
			return err
		}
		if compressed || whole == nil {
			plain, whole = &unpacking{Reader: plain, ctx: r.ctx}, nil
		}
		stream = bufio.NewReaderSize(plain, 1<<20)
	}
	start, err := stream.Peek(8192)
	switch {
	case len(start) == 0 && errors.Is(err, io.EOF):
		return errors.New("it is empty")
	case err != nil && !errors.Is(err, io.EOF):
		return err
	case hasSuperblock(stream):
	case isTar(start):
		return r.readArchive(stream, whole, start)
	case bytes.HasPrefix(start, []byte(sparseMagic)):
		if whole, err = r.unsparse(stream); err != nil {
			return err
		}
	}
	if whole == nil {
		if whole, err = r.spool(stream); err != nil {
			return err
		}
	}
	return r.takeImage(whole)
}

func hasSuperblock(stream *bufio.Reader) bool {
	var start [superblock.Size]byte
	peeked, _ := stream.Peek(len(start))
	copy(start[:], peeked)
	return superblock.Parse(&start).Type != "" && !isTar(peeked)
}

// spool keeps a stream in a file, with holes for its zeros.
func (r *Root) spool(stream io.Reader) (*io.SectionReader, error) {
	file, err := r.scratch()
	if err != nil {
		return nil, err
	}
	size, err := copySparse(file, 0, io.LimitReader(stream, manifest.MaxImageSize+1), make([]byte, 1<<20))
	if err == nil && size > manifest.MaxImageSize {
		err = errTooLarge
	}
	if err != nil {
		return nil, err
	}
	return io.NewSectionReader(file, 0, size), file.Truncate(size)
}

// fill is io.ReadFull, but tells a source's proper end from one that is cut short.
func fill(source io.Reader, buffer []byte) (n int, err error) {
	for more := 0; n < len(buffer) && err == nil; n += more {
		more, err = source.Read(buffer[n:])
	}
	if err == io.EOF { //nolint:errorlint // A reader returns it as it is.
		err = nil
	}
	return n, err
}

var zeros = make([]byte, 1<<20)

func copySparse(to io.WriterAt, at int64, from io.Reader, buffer []byte) (size int64, _ error) {
	for {
		n, err := fill(from, buffer)
		if err == nil && !bytes.Equal(buffer[:n], zeros[:n]) {
			_, err = to.WriteAt(buffer[:n], at+size)
		}
		size += int64(n)
		if err != nil || n < len(buffer) {
			return size, err
		}
	}
}
