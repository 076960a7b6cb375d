// Package inspect looks inside a root image before it is signed, to catch on the
// build host what would otherwise cost a download and a rollback.
package inspect

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/format/squashfs"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

// Findings is what an image turned out to hold.
type Findings struct {
	// Contents is nil if the image is no file system that a slot can hold.
	Contents *manifest.Contents
	// Keys are the keys that the image's own configuration lists.
	Keys keys.Set
	// Config is that configuration, if the image has one that can be used.
	Config *config.Config
	// Stranded is the warning, if any, that nothing would confirm the image. Only Root sets it, and HasTwinctl.
	Stranded   string
	HasTwinctl bool
	// Warnings are faults that a device would survive by rolling back.
	Warnings []string
}

// Open opens a file or a block device.
func Open(path string) (content *io.SectionReader, file *os.File, err error) {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() && info.Mode().Type() != os.ModeDevice {
		return nil, nil, fmt.Errorf("%s is not an image file: "+
			"make one, as with `mke2fs -t ext4 -d DIR IMAGE SIZE` or `mksquashfs DIR IMAGE`", path)
	}
	if file, err = os.Open(path); err != nil {
		return nil, nil, err
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	return io.NewSectionReader(file, 0, size), file, nil
}

// Mountable fails for a file system that could not be mounted read-only. Other content passes.
func Mountable(image *io.SectionReader) error {
	super, err := superblock.Read(image)
	switch {
	case super.Ext4.NeedsRecovery():
		return errors.New("its ext4 journal is dirty, and a slot is never written to replay it: " +
			"unmount the image, or run `e2fsck -f` on it")
	case super.Size > image.Size():
		return fmt.Errorf("it is truncated: its %s has %d bytes, and the file %d",
			super.Type, super.Size, image.Size())
	default:
		return err
	}
}

// Image inspects a root image for the given kind of device. It fails for an
// image that no device could use as it is.
func Image(image *io.SectionReader, compatible string) (Findings, error) {
	return examine(image, compatible, nil)
}

// examine is Image for devices whose configuration may be known.
func examine(image *io.SectionReader, compatible string, device *config.Config) (Findings, error) {
	var start [superblock.Size]byte
	if _, err := image.ReadAt(start[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return Findings{}, err
	}
	super := superblock.Parse(&start)
	if super.Type == "" {
		const warning = "the image is not ext4, squashfs or erofs, so no device can boot it"
		return Findings{Warnings: []string{warning}}, refuseWrapper(image)
	}
	if err := Mountable(image); err != nil {
		return Findings{}, err
	}
	f := Findings{Contents: fsread.Outline(super)}
	tree, err := fsread.Open(image, super.Type)
	if errors.Is(err, squashfs.ErrLegacyLZMA) {
		return f, err
	}
	if err == nil {
		err = cmp.Or(fsread.Survey(tree, f.Contents, f.warn), f.checkInit(tree))
		if unread := f.readConfig(tree, compatible); unread != nil {
			return f, unread
		}
		f.checkMounts(tree, cmp.Or(device, f.Config))
		f.checkAccess(tree)
		if super.Type == superblock.Squashfs {
			f.checkKernelConfigs(tree, image)
		}
	}
	if err != nil {
		f.warn("cannot look inside the image, so only the device will check it: %v", err)
	}
	return f, nil
}

func (f *Findings) warn(format string, args ...any) {
	f.Warnings = append(f.Warnings, fmt.Sprintf(format, args...))
}

// refuseWrapper names things that people give in place of a file system image.
func refuseWrapper(image io.ReaderAt) error {
	start := make([]byte, 128<<10)
	_, _ = image.ReadAt(start, 0)
	const otherFilesystem = ", and a slot holds only ext4, squashfs or erofs: give one of those, or a tar archive"
	for _, known := range []struct {
		at             int
		magic, problem string
	}{
		{0, "\x1f\x8b\x08", "it is compressed with gzip: unpack it first"},
		{0, "\xfd7zXZ\x00", "it is compressed with xz: unpack it first"},
		{0, "\x28\xb5\x2f\xfd", "it is compressed with zstd: unpack it first"},
		{0, "\x04\x22\x4d\x18", "it is compressed with lz4: unpack it first"},
		{0, "BZh9", "it is compressed with bzip2: unpack it first"},
		{0, "\x89LZO\x00", "it is compressed with lzop: unpack it first"},
		{0, "\x5d\x00\x00\x80\x00", "it is compressed with lzma: unpack it first"},
		{0, "LZIP\x01", "it is compressed with lzip: unpack it first"},
		{0, "PK\x03\x04", "it is a zip archive: unpack it first"},
		{0, "QFI\xfb", "it is a qcow2 disk: convert it with `qemu-img convert -O raw`"},
		{0, "\x3a\xff\x26\xed", "it is an Android sparse image: convert it with simg2img"},
		{0, "UBI#", "it is a UBI image, which holds a whole flash: give the root itself, as a tarball or a squashfs"},
		{0, "TWINBOOT", "it is a bundle already"},
		{0, "07070", "it is a cpio archive: give a tar archive or an image"},
		{257, "ustar", "it is a tar archive: make a file system of it, as with `mksquashfs - IMAGE -tar`"},
		{0, "\x31\x18\x10\x06", "it is a UBIFS" + otherFilesystem},
		{0, "XFSB", "it is an XFS" + otherFilesystem},
		{1024, "\x10\x20\xf5\xf2", "it is an f2fs" + otherFilesystem},
		{0x10040, "_BHRfS_M", "it is a btrfs" + otherFilesystem},
	} {
		if bytes.HasPrefix(start[known.at:], []byte(known.magic)) {
			return errors.New(known.problem)
		}
	}
	if parttable.StartsWithTable(start) {
		return errors.New("it is a whole disk with a partition table: use the root partition's image")
	}
	return nil
}

func (f *Findings) checkInit(tree *fsread.FS) error {
	for _, name := range config.InitPaths() {
		if found, err := tree.Exists(name); found || err != nil {
			return err
		}
	}
	f.warn("the image has no /sbin/init, so it boots only with init= on the kernel's command line")
	return nil
}

// A watchedTree remembers a file that is there and cannot be read.
type watchedTree struct {
	*fsread.FS
	unread error
}

func (w *watchedTree) ReadFile(name string) ([]byte, error) {
	content, err := w.FS.ReadFile(name)
	if exists, _ := w.Exists(name); exists && err != nil && !errors.Is(err, fs.ErrNotExist) {
		w.unread = fmt.Errorf("its %s cannot be checked, so the bundle would lack the keys that it brings: %w: "+
			"store the files in /etc/twinboot plainly, as with mkfs.erofs --compress-hints, "+
			"or give a tar archive", name, err)
	}
	return content, err
}

// readConfig only warns of mistakes in the image's configuration. It fails if a file of it cannot be read.
func (f *Findings) readConfig(tree *fsread.FS, compatible string) error {
	if exists, _ := tree.Exists(config.Path); !exists {
		return nil
	}
	base, watched := config.Default(), &watchedTree{FS: tree}
	// The device has keys of its own, so the image's file need not list any.
	base.Compatible, base.Keys = compatible, keys.Ring{Set: keys.Set{nil}}
	file, err := config.Read(watched, config.Path, base)
	switch {
	case err != nil:
		f.warn("no device will confirm this image: %v", err)
	case file.Compatible != compatible:
		f.warn("no device will confirm this image: its %s says compatible = %q", config.Path, file.Compatible)
	default:
		f.Config = &file.Config
		if file.SetsKeys {
			f.Keys = file.Keys.Set
		}
		f.Warnings = append(f.Warnings, Doubts(file.Config)...)
	}
	f.Warnings = append(f.Warnings, file.Ignored...)
	return watched.unread
}
