package disk

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"

	"github.com/diskfs/go-diskfs/backend/file"
	"github.com/diskfs/go-diskfs/filesystem/iso9660"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/uki"
	"github.com/twinboot/twinboot/internal/state/combos"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

const (
	installerLabel   = "INSTALLER"
	payloadPartition = "installer-payload"
)

// BuildInstaller writes an installer's medium to path: an ISO under UEFI, and else a card's image. Its Initramfs is
// the installer's, and its Bundle what that writes. It needs no sizes.
func BuildInstaller(path string, o Options) error {
	o.SectorSize = 512
	b, err := o.prepare(combos.Installer)
	if err != nil {
		return err
	}
	// The medium has no slots, so it always starts its own kernel.
	b.conf.Kernel, b.conf.Loader, b.conf.Slots = config.KernelShared, "", nil
	payload, err := os.Stat(o.Bundle)
	if err != nil {
		return err
	}
	if b.family.UEFI {
		return b.writeISO(path, payload.Size())
	}
	return b.writeCard(path, payload.Size())
}

func (b *build) writeCard(path string, payloadSize int64) error {
	l := b.newTable()
	boot, err := b.addBootPartition(l)
	if err != nil {
		return err
	}
	payload := l.add("", "", payloadPartition, payloadSize)
	if boot.files, err = b.filesFor(&choice{own: boot}); err != nil {
		return err
	}
	loaders, err := b.planFront(l)
	if err != nil {
		return err
	}
	return create(path, l.size, func(image *blockdev.File) error {
		disk, err := b.writeFront(image, l, loaders)
		if err != nil {
			return err
		}
		_, err = copyFile(disk, payload.start, b.Bundle)
		return cmp.Or(err, boot.files.write(blockdev.Window(disk, boot.start, boot.size), b.SectorSize, boot.start, installerLabel))
	})
}

// The files of the ISO.
const (
	espFile     = "ESP.IMG"
	payloadFile = "DISK.TWB"
)

// writeISO makes a CD's image whose two files are also the partitions of an MBR, so that it boots from a stick too.
func (b *build) writeISO(path string, payloadSize int64) error {
	if payloadSize > math.MaxUint32 {
		return errors.New("the disk has over 4 GiB when it is compressed, which an ISO cannot hold: flash the disk itself")
	}
	workspace, err := os.MkdirTemp(filepath.Dir(path), ".twinboot-iso-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(workspace)
	if err := cmp.Or(b.writeESP(filepath.Join(workspace, espFile)), os.Link(b.Bundle, filepath.Join(workspace, payloadFile))); err != nil {
		return err
	}
	return atomicfile.Create(path, 0o644, func(out *os.File) error {
		const blockSize = 2048
		iso, err := iso9660.Create(file.New(out, false), 0, 0, blockSize, workspace)
		if err != nil {
			return err
		}
		boot := &iso9660.ElToritoEntry{Platform: iso9660.EFI, Emulation: iso9660.NoEmulation, BootFile: "/" + espFile}
		options := iso9660.FinalizeOptions{VolumeIdentifier: installerLabel, ElTorito: &iso9660.ElTorito{Entries: []*iso9660.ElToritoEntry{boot}}}
		if err := iso.Finalize(options); err != nil {
			return fmt.Errorf("the ISO: %w", err)
		}
		return addPartitions(out, blockSize)
	})
}

func (b *build) writeESP(path string) error {
	image, err := b.kernelImage()
	if err != nil {
		return err
	}
	files, err := b.signed(bootFile{uki.FallbackPath(b.Arch), image})
	if err != nil {
		return err
	}
	return create(path, files.fatSize(0, b.SectorSize), func(esp *blockdev.File) error { return files.write(esp, b.SectorSize, 0, installerLabel) })
}

// addPartitions pads the image too, since a drive may not read a CD to its very end.
func addPartitions(out *os.File, blockSize int64) error {
	info, err := out.Stat()
	if err != nil {
		return err
	}
	iso, err := iso9660.Read(file.New(out, true), info.Size(), 0, blockSize)
	if err != nil {
		return err
	}
	entries := []parttable.Entry{{Type: parttable.EFISystem, Partition: parttable.Partition{Bootable: true}}, {Partition: parttable.Partition{Name: payloadPartition}}}
	for i, name := range []string{espFile, payloadFile} {
		opened, err := iso.OpenFile("/"+name, os.O_RDONLY)
		if err != nil {
			return err
		}
		extent := opened.(*iso9660.File)
		entries[i].Start, entries[i].Size = int64(extent.Location())*blockSize, blockdev.RoundUp(extent.Size(), blockSize)
	}
	if err := out.Truncate(blockdev.RoundUp(info.Size(), mebibyte) + mebibyte); err != nil {
		return err
	}
	disk, err := blockdev.FromFile(out)
	if err != nil {
		return err
	}
	return parttable.WriteMBR(disk, entries)
}
