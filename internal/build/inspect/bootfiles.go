package inspect

import (
	"errors"
	"io"

	"github.com/twinboot/twinboot/internal/build/uki"
	"github.com/twinboot/twinboot/internal/build/verified"
	"github.com/twinboot/twinboot/internal/format/fat"
	"github.com/twinboot/twinboot/internal/format/fit"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/uboot"
)

// BootFiles is what a loader starts. A file that is missing is nil.
type BootFiles struct {
	Kernel, Initramfs []byte
	// Stub and Cmdline are set if the files came from a unified kernel image.
	Stub    []byte
	Cmdline string
}

// InBootPartition reads the image of a boot partition.
func InBootPartition(image *io.SectionReader) BootFiles {
	volume, err := fat.Open(readOnly{image})
	if err != nil {
		return BootFiles{}
	}
	read := func(name string) (content []byte) {
		if file, err := volume.Open(name); err == nil {
			content, _ = io.ReadAll(io.NewSectionReader(file, 0, file.Size()))
		}
		return content
	}
	for _, arch := range uki.Arches() {
		for _, name := range []string{uki.ChainedPath, uki.FallbackPath(arch)} {
			if stub, sections, err := uki.Split(read(name), arch); err == nil {
				return BootFiles{sections[uki.Kernel], sections[uki.Initramfs], stub, string(sections[uki.Cmdline])}
			}
		}
	}
	if system := fit.Read(read(verified.ImageFile)); system.Kernel != nil {
		return BootFiles{Kernel: system.Kernel, Initramfs: system.Initramfs}
	}
	return BootFiles{Kernel: read(uboot.KernelFile), Initramfs: read(uboot.InitramfsFile)}
}

// InFolder reads a folder in the image of a root or a single partition. dir has a slash at each end.
func InFolder(image *io.SectionReader, dir string) (files BootFiles) {
	if tree, err := fsread.Recognise(image); err == nil {
		files.Kernel, _ = tree.ReadFile(dir + uboot.KernelFile)
		files.Initramfs, _ = tree.ReadFile(dir + uboot.InitramfsFile)
	}
	return files
}

// readOnly makes a device of an image.
type readOnly struct{ *io.SectionReader }

func (readOnly) WriteAt([]byte, int64) (int, error) { return 0, errors.ErrUnsupported }
func (readOnly) Sync() error                        { return nil }
