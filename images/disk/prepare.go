package disk

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/build/board"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/decompress"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/anybundle"
	"github.com/twinboot/twinboot/internal/state/baked"
	"github.com/twinboot/twinboot/internal/state/combos"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/state/loader"
	"github.com/twinboot/twinboot/internal/state/provisioned"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/uboot"
)

// A build has read all that a boot partition is made of.
type build struct {
	Options
	conf    config.Config
	family  board.Family
	loaders []board.Given
	// kernelFiles has the kernel, the initramfs and any device tree, in that order. release is the kernel's, if that is known.
	kernelFiles bootFiles
	release     string
	// hasOldInit is true if the initramfs knows only a plain GPT, and an MBR by its numbers.
	hasOldInit bool
	// ignoresProvisioning is true if it would not show provisioned files.
	ignoresProvisioning bool
	// With a signed FIT, loaderTree is what U-Boot's own device tree needs, and loaderVerifies is true if one of loaders has that.
	loaderTree     []byte
	loaderVerifies bool
}

// prepare takes combos.NewDisk or combos.BootImage.
func (o Options) prepare(making combos.Option) (*build, error) {
	b := &build{Options: o}
	var err error
	if b.conf, err = o.loadConfig(); err != nil {
		return nil, err
	}
	if b.family, err = board.Load(o.Board); err != nil {
		return nil, err
	}
	if err := cmp.Or(b.checkCombination(making), b.checkBoard()); err != nil {
		return nil, err
	}
	if b.loaders, err = b.family.ReadLoaders(o.Loaders, o.warn); err != nil {
		return nil, err
	}
	// Only the loader's files tell whether one goes onto a FAT partition.
	needsFAT := slices.ContainsFunc(b.loaders, func(l board.Given) bool { return l.File != "" })
	if err := cmp.Or(config.CheckWith(b.conf, combos.InUse{combos.FATBoard: needsFAT}), b.readKernelFiles()); err != nil {
		return nil, err
	}
	return b, b.matchInitramfs()
}

func (b *build) checkCombination(making combos.Option) error {
	f := b.family
	return config.CheckWith(b.conf, combos.InUse{
		making:               true,
		combos.Board:         b.Board != "",
		combos.UEFI:          f.UEFI,
		combos.GPTBoard:      f.UEFI || len(f.Partitions) > 0,
		combos.FATBoard:      f.UEFI || len(f.BootFiles)+len(f.Texts) > 0,
		combos.MBR:           b.MBR,
		combos.BootFile:      len(b.BootFiles) > 0,
		combos.LoaderFile:    len(b.Loaders) > 0,
		combos.DeviceTree:    b.DeviceTree != "",
		combos.EFIStub:       b.EFIStub != "",
		combos.SecureBoot:    b.SecureBootCert != "",
		combos.SignedFIT:     b.signsFIT(),
		combos.AMD64:         b.Arch == "amd64",
		combos.BothSlots:     b.BothSlots,
		combos.FactoryBundle: len(b.FactoryBundles) > 0,
		combos.FlashGeometry: b.EraseSize|b.PageSize|b.SubPageSize != 0,
		combos.UBootCounter:  b.Counter == counterUBoot,
	})
}

// checkBoard fails unless the board has the architecture and the configuration's loader.
func (b *build) checkBoard() error {
	f, marked := b.family, b.conf.MarkedLoader()
	switch {
	case b.Board != "" && !slices.Contains(f.Arch, b.Arch):
		return fmt.Errorf("%s is for %s, not %s", f.Name, strings.Join(f.Arch, " or "), b.Arch)
	case marked == "":
	case !slices.Contains(f.MarkedLoaders, marked):
		return fmt.Errorf("%s cannot load a slot's kernel through %s: put loader = %q into %s, which the initramfs must be built from too",
			f.Name, marked, f.MarkedLoaders[0], b.Config)
	case config.LoaderOf(b.conf.Board).IsEFIProgram() != f.UEFI:
		return fmt.Errorf("%s does not start the loader %s: correct uefi or loaders in that file", f.Name, marked)
	}
	return nil
}

// matchInitramfs leaves the configuration as the device will really have it. With
// a stale one it would boot well, and then refuse every update.
func (b *build) matchInitramfs() error {
	content, conf := b.kernelFiles[1].content, &b.conf
	own, err := baked.Config(content)
	if errors.Is(err, decompress.ErrTooLarge) {
		return fmt.Errorf("%s: %w", b.Initramfs, err)
	} else if err != nil {
		b.warn(b.Initramfs + " does not look like an archive made by `twinboot initramfs`")
		return nil //nolint:nilerr // It may have been repacked.
	}
	if builtFor := baked.KernelRelease(content); builtFor != "" && b.release != "" && builtFor != b.release {
		b.warn(fmt.Sprintf("%s has modules for kernel %s, and %s is %s, so it will not load them", b.Initramfs, builtFor, b.Kernel, b.release))
	}
	unpacked, _, _ := decompress.All(content)
	b.hasOldInit = !bytes.Contains(unpacked, []byte(parttable.NamesMagic))
	b.ignoresProvisioning = !bytes.Contains(unpacked, []byte(provisioned.Magic))
	if len(conf.Filesystems) == 0 {
		conf.Filesystems = own.Filesystems
	}
	if conf.Contract != own.Contract {
		return fmt.Errorf("%s was built for another layout: put contract = %q into %s, and build it again", b.Initramfs, conf.Contract, b.Config)
	}
	if !baked.Matches(own, *conf) {
		return fmt.Errorf("%s was built with other keys or board settings than %s has: build it again", b.Initramfs, b.Config)
	}
	return nil
}

// checkOwnInitramfs is matchInitramfs for the initramfs that came with the first release, which gets no trial.
func (b *build) checkOwnInitramfs(disk layout.Disk, first anybundle.Bundle) error {
	if b.conf.Kernel == config.KernelShared || first.IsForeign() {
		return nil
	}
	own, err := baked.Config(b.readOwnInitramfs(disk, first.Root().Size))
	if err != nil {
		return nil //nolint:nilerr // It may have been repacked.
	}
	err = config.DiskSettingsOf(own.Board).Check(config.DiskSettingsOf(b.conf.Board))
	hasSameStorage := config.LayoutOf(own.Board) == config.LayoutOf(b.conf.Board) &&
		own.Partitions.Data.OnDisk() == b.conf.Partitions.Data.OnDisk()
	if err == nil && !hasSameStorage {
		err = errors.New("it has another storage, or another data partition")
	}
	// A root that lists its keys replaces the baked ones for installs, but not for init's own check of the slot.
	if err == nil && !slices.ContainsFunc(first.Signers, own.Keys.Has) && (own.Verity || !first.NamesKeys()) {
		err = fmt.Errorf("it trusts only %s, and the release is signed by %s", own.Keys.Set, keys.Set(first.Signers))
	}
	if err != nil {
		return fmt.Errorf("%w: the initramfs in %s was built for another device: %w: build it again", bootenv.ErrRefused, b.Bundle, err)
	}
	return nil
}

// readOwnInitramfs returns nil if slot A has none that can be read here.
func (b *build) readOwnInitramfs(disk layout.Disk, rootSize int64) []byte {
	if name := b.conf.BootMember(); name != "" {
		member, _ := disk.Open(b.conf.Slots[name].A.OnDisk())
		return inspect.InBootPartition(io.NewSectionReader(member, 0, member.Size())).Initramfs
	}
	return inspect.InFolder(io.NewSectionReader(disk.A, 0, rootSize), uboot.SlotDir).Initramfs
}

// checkTable refuses a table that could not boot, and warns of one that may not.
func (b *build) checkTable(l *table) error {
	needsNames := l.mbr && slices.ContainsFunc(l.parts, func(p *part) bool { return p.ref == p.name })
	switch {
	case l.mbr && (l.sectorSize != 512 || l.size > 2<<40):
		return errors.New("an MBR disk has sectors of 512 bytes, and at most 2 TiB")
	case b.hasOldInit && (needsNames || !l.mbr && l.array != 0):
		return fmt.Errorf("%s is from an earlier twinboot, which does not know this layout: build it again", b.Initramfs)
	}
	if len(b.loaders) == 0 && len(b.family.Loaders) > 0 && b.loaderName() == loader.Default().Name() {
		b.warn(fmt.Sprintf("this disk has no bootloader, so it boots only if the board keeps one elsewhere: add %s with --loader", b.family.Needs()))
	}
	if b.family.LoaderReadsTable && b.conf.GrowData {
		b.warn("this board's loader needs the primary GPT, so a power cut while the first boot grows /data could stop it from booting: have that boot in the factory, or set grow_data = false")
	}
	return nil
}
