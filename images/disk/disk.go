// Package disk builds a device's first disk image, without root or loop devices.
package disk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/install/anybundle"
	"github.com/twinboot/twinboot/internal/state/combos"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/uboot"
)

// Options describes a disk. Its strings are paths, but for Arch and Cmdline.
type Options struct {
	Config, Bundle    string
	Kernel, Initramfs string
	// DeviceTree is optional.
	DeviceTree string
	// Arch is a GOARCH.
	Arch    string
	Cmdline string
	// SlotSize is the largest image that a slot must hold.
	SlotSize, DataSize int64
	// SectorSize is 512 or 4096.
	SectorSize int64
	// EraseSize and PageSize describe raw flash. SubPageSize is PageSize unless it is set.
	EraseSize, PageSize, SubPageSize int64
	// MBR replaces the GPT, for a boot ROM that needs one.
	MBR bool
	// Identity is a file of age keys, for an encrypted bundle.
	Identity string
	// Layout is "twinboot" or "strux". If empty, it follows the configuration's contract.
	Layout string
	// Counter is "u-boot" for a script that counts the tries in the Strux layout, and else "init" or empty.
	Counter string
	// Board names a family of boards, or a file that describes one.
	Board string
	// Loaders has the bootloader's files, each as FILE or NAME=FILE, and BootFiles has more for the boot partition, each as SRC or SRC:DEST.
	Loaders, BootFiles []string
	// EFIStub is systemd's. The default is this machine's.
	EFIStub string
	// With SecureBootCert, EFI programs are signed: with SecureBootKey, or by the command SecureBootSigner.
	SecureBootCert, SecureBootKey, SecureBootSigner string
	// With FITKey, or the command FITSigner and its public FITSignerKey, a boot partition has a signed FIT and no script.
	// Build then writes two files for U-Boot's own build beside the disk. FITDisk is U-Boot's name for the disk, like "mmc 0".
	FITKey, FITSigner, FITSignerKey, FITDisk string
	// BothSlots puts the release into slot B too. FactoryBundles have applications, which a device installs whenever its /data is new.
	BothSlots      bool
	FactoryBundles []string
	// BlockMap, if set, is where to write a map of the image for bmaptool.
	BlockMap string
	// Progress, if set, is told how far each image has been written.
	Progress func(phase, payload string, done, total int64)
	// Warn, if set, hears of what may be a mistake.
	Warn func(string)
	// Tell, if set, hears how much raw flash an image needs.
	Tell func(string)
}

// Build writes a sparse disk image to path, with the bundle confirmed in slot A.
func Build(ctx context.Context, path string, o Options) error {
	if err := o.Check(); err != nil {
		return err
	}
	b, err := o.prepare(combos.NewDisk)
	if err != nil {
		return err
	}
	first, source, err := b.openBundle(o.Bundle)
	if err != nil {
		return err
	}
	defer source.Close()
	if err := o.admit(first, b.conf, b.release); err != nil {
		return fmt.Errorf("%w: %w", bootenv.ErrRefused, err)
	}
	kind := layout.Pick[storage](config.LayoutOf(b.conf.Board), onPartitions{b}, onUBI{b}, inFiles{b})
	if err := kind.write(ctx, path, first); err != nil {
		return err
	}
	return b.writeLoaderFiles(path)
}

// openBundle fails unless the device trusts the bundle. The caller must close the file.
func (b *build) openBundle(path string) (anybundle.Bundle, *os.File, error) {
	file, err := os.Open(path)
	if err != nil {
		return anybundle.Bundle{}, nil, err
	}
	opened, err := anybundle.Open(file, b.conf.Keys)
	if err == nil {
		err = opened.Unlock(b.Identity)
	}
	if err != nil {
		return opened, nil, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
	}
	return opened, file, nil
}

// A storage makes the image for one layout, with a first release.
type storage interface {
	write(ctx context.Context, path string, first anybundle.Bundle) error
}

func create(path string, size int64, fill func(*blockdev.File) error) error {
	return atomicfile.Create(path, 0o644, func(file *os.File) error {
		if err := file.Truncate(size); err != nil {
			return err
		}
		image, err := blockdev.FromFile(file)
		if err != nil {
			return err
		}
		return fill(image)
	})
}

// BuildBootImage writes the image of a slot's own boot partition to path, for a bundle to carry. It needs no Bundle and no sizes.
func BuildBootImage(path string, o Options) error {
	if err := o.checkBoot(); err != nil {
		return err
	}
	b, err := o.prepare(combos.BootImage)
	if err != nil {
		return err
	}
	name := b.conf.BootMember()
	files, err := b.filesFor(nil)
	if err != nil {
		return err
	}
	size := files.fatSize(0, o.SectorSize)
	if room := b.conf.Slots[name].Size.Bytes; room > 0 && size > room {
		return fmt.Errorf("the boot partition needs %s, and slots.%s.size is %s: raise that", text.Size(size), name, text.Size(room))
	}
	return create(path, size, func(file *blockdev.File) error { return files.write(file, o.SectorSize, 0, "SLOTBOOT") })
}

// inspectFirst warns of what a trial would show, since the first release is confirmed without one.
func (o Options) inspectFirst(slot blockdev.Device, conf config.Config, first anybundle.Bundle) error {
	if first.Root().Contents == nil && !first.IsForeign() {
		return nil
	}
	image := io.NewSectionReader(slot, 0, first.Root().Size)
	findings, _ := inspect.Image(image, conf.Compatible)
	// A bundle of an earlier twinboot does not say so itself.
	if err := cmp.Or(findings.Contents.CheckBlocks(o.SectorSize), findings.Contents.CheckBlocks(conf.LeastBlock())); err != nil {
		return fmt.Errorf("%w: %w", bootenv.ErrRefused, err)
	}
	for _, warning := range append(findings.Warnings, inspect.Programs(image, o.Arch)...) {
		o.warn(warning)
	}
	super, _ := superblock.Read(image)
	if doubt := inspect.LoaderDoubt(conf.Board, super.Type, super.Compression); doubt != "" {
		o.warn(doubt)
	}
	if len(findings.Keys) > 0 && !slices.ContainsFunc(conf.Keys.Set, findings.Keys.Has) {
		o.warn(fmt.Sprintf("the image's %s replaces every key of %s, so devices will trust only %s", config.Path, o.Config, findings.Keys))
	}
	return nil
}

// Check reports a mistake in the options that are not files.
func (o Options) Check() error {
	const limit = 8 << 40
	switch {
	case o.DataSize < ext4.MinSize || o.DataSize > limit:
		return fmt.Errorf("the data size is %s: use %s to %s", text.Size(o.DataSize), text.Size(ext4.MinSize), text.Size(limit))
	case o.SlotSize <= 0 || o.SlotSize > limit:
		return fmt.Errorf("the slot size is %s: use the size of the largest image that you will ship", text.Size(o.SlotSize))
	}
	return cmp.Or(o.checkLayout(), o.checkBoot())
}

func (o Options) checkBoot() error {
	switch hasKey, hasSigner := o.SecureBootKey != "", strings.TrimSpace(o.SecureBootSigner) != ""; {
	case o.SectorSize != 512 && o.SectorSize != 4096:
		return fmt.Errorf("the sector size is %d: use 512 or 4096", o.SectorSize)
	case hasKey && hasSigner || (o.SecureBootCert != "") != (hasKey || hasSigner):
		return errors.New("for Secure Boot, give --secure-boot-cert, and either --secure-boot-key or --secure-boot-signer")
	}
	_, err := uboot.Script{Cmdline: o.Cmdline}.Text()
	return cmp.Or(program.CheckArch(o.Arch), err, o.checkFIT())
}

func (o Options) warn(message string) {
	if o.Warn != nil {
		o.Warn(message)
	}
}

func (o Options) admit(reader anybundle.Bundle, conf config.Config, kernelRelease string) error {
	if err := conf.CheckPayloads(&reader.Manifest); err != nil {
		return err
	}
	for _, name := range conf.Members() {
		if p, room := reader.Slot(name), cmp.Or(conf.Slots[name].Size.Bytes, o.SlotSize); p == nil {
			return fmt.Errorf("a new disk has no running side to copy the slot %q from: use a bundle that has it", name)
		} else if p.Size > room {
			return fmt.Errorf("the image of %s is too large: it has %s, and the slot holds %s: raise its size", name, text.Size(p.Size), text.Size(room))
		}
	}
	if last := reader.Payloads[len(reader.Payloads)-1]; last.To != nil {
		o.warn("a new disk takes only the images of the A/B slots: install the bundle's other payloads on the device, or give its applications a bundle of their own, and name that with --factory-bundle")
	}
	switch root := reader.Root(); {
	case root == nil:
		return errors.New("the bundle has no root image")
	case reader.Compatible != conf.Compatible:
		return fmt.Errorf("the bundle is for %q, and the configuration for %q", reader.Compatible, conf.Compatible)
	case reader.IsDelta():
		return fmt.Errorf("the bundle is a delta: use the full bundle of version %s", reader.Version)
	case root.Size > o.SlotSize:
		return fmt.Errorf("the image is too large: it has %s, and the slot holds %s: raise --slot-size", text.Size(root.Size), text.Size(o.SlotSize))
	case reader.IsForeign():
		return config.CheckWith(conf, combos.InUse{combos.StruxBundle: true})
	case root.Contents == nil:
		o.warn("the bundle's image is not ext4, squashfs or erofs, so this disk will not boot")
		return nil
	default:
		return conf.CheckImage(root.Contents, kernelRelease)
	}
}
