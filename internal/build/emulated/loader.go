package emulated

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/cpio"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/build/uki"
	"github.com/twinboot/twinboot/internal/format/fat"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/uboot"
)

// A loader has what stays the same from boot to boot.
type loader struct {
	// factory has the kernel of the disk's first boot partition.
	factory inspect.BootFiles
	// isInFirmware is true if UEFI finds that kernel on the disk by itself, and false if QEMU is given the files.
	isInFirmware bool
}

func whole(partition blockdev.Device) *io.SectionReader {
	return io.NewSectionReader(partition, 0, partition.Size())
}

// ArchOf returns the architecture of a disk's kernel, or "" if that cannot be told.
func ArchOf(path string) string {
	disk, release, err := parttable.OpenDisk(path, os.O_RDONLY)
	if err != nil {
		return ""
	}
	defer func() { _ = release() }()
	files, _, _ := findFactoryFiles(disk)
	kernel, _ := program.ParseKernel(files.Kernel)
	return kernel.Arch
}

// findFactoryFiles takes the first partition with a kernel, since a board's own partitions may come before it.
func findFactoryFiles(disk parttable.Disk) (files inspect.BootFiles, partition blockdev.Device, _ error) {
	for _, p := range disk.Table {
		partition = blockdev.Window(disk, p.Start, p.Size)
		files = inspect.InBootPartition(whole(partition))
		if files.Kernel == nil {
			files = inspect.InFolder(whole(partition), "/"+layout.FilesDir+"/")
		}
		if files.Kernel != nil {
			return files, partition, nil
		}
	}
	return files, nil, errors.New("no partition has twinboot's kernel")
}

// loadFactoryFiles leaves a unified kernel image to the firmware, if the device has no other kernel to load.
func (d *Device) loadFactoryFiles() error {
	disk, release, err := parttable.OpenDisk(d.path(diskFile), os.O_RDWR)
	if err != nil {
		return err
	}
	defer func() { _ = release() }()
	files, partition, err := findFactoryFiles(disk)
	d.loader = loader{factory: files, isInFirmware: files.Stub != nil && !d.Config.HasLoaderMarks() && d.StandIn == ""}
	if err != nil || !d.loader.isInFirmware {
		return err
	}
	if files, err = d.adapt(files, ""); err != nil {
		return err
	}
	image, err := uki.Rebuild(files.Stub, d.arch, []uki.Section{
		{Name: uki.Release, Content: []byte("ID=twinboot\n")}, {Name: uki.Cmdline, Content: []byte(files.Cmdline)},
		{Name: uki.Initramfs, Content: files.Initramfs}, {Name: uki.Kernel, Content: files.Kernel},
	})
	if err != nil {
		return err
	}
	volume, err := fat.Open(partition)
	if err != nil {
		return err
	}
	return volume.Overwrite(uki.FallbackPath(d.arch), image)
}

// loadKernel returns QEMU's arguments for the next boot. entering is the slot whose kernel init has asked for, if any.
func (d *Device) loadKernel(entering bootenv.Slot) ([]string, error) {
	files, word, err := d.chooseKernel(entering)
	if err != nil || word == "" && d.loader.isInFirmware {
		return nil, err
	}
	if files, err = d.adapt(files, word); err != nil {
		return nil, err
	}
	err = errors.Join(os.WriteFile(d.path(kernelFile), files.Kernel, 0o600), os.WriteFile(d.path(initramfsFile), files.Initramfs, 0o600))
	return []string{"-kernel", d.path(kernelFile), "-initrd", d.path(initramfsFile), "-append", files.Cmdline}, err
}

// chooseKernel does what the boot script or kexec would. word tells init whose kernel it is, if it is a slot's.
func (d *Device) chooseKernel(entering bootenv.Slot) (files inspect.BootFiles, word string, _ error) {
	hasMarks := d.Config.HasLoaderMarks()
	if entering == "" && !hasMarks {
		return d.loader.factory, "", nil
	}
	disk, err := device.Open(device.Options{Disk: d.path(diskFile), Config: d.ConfigFile, ReadOnly: !hasMarks})
	if err != nil {
		return files, "", err
	}
	defer disk.Close()
	slot, word := entering, uboot.EnteredWord
	if hasMarks {
		if err := disk.Env.Marks.LoadOnce(""); err != nil {
			return files, "", err
		}
		if entering == "" {
			slot, word = disk.Env.Marks.Hint(), uboot.LoadedWord
		}
	}
	if slot.Valid() {
		files = slotFiles(disk, slot)
	}
	switch {
	case files.Kernel != nil && files.Initramfs != nil:
		return files, word + "=" + string(slot), nil
	case entering != "":
		return files, "", fmt.Errorf("the kernel of slot %s cannot be read here, as in a compressed erofs", slot)
	}
	return d.loader.factory, "", nil
}

func slotFiles(disk *device.Device, slot bootenv.Slot) (files inspect.BootFiles) {
	if member := disk.Baked.BootMember(); member != "" {
		if partition, _, err := disk.OpenPartition(disk.Baked.Slots[member].Slot(slot), os.O_RDONLY); err == nil {
			files = inspect.InBootPartition(whole(partition))
		}
	} else if root, _, err := disk.OpenSlot(slot, os.O_RDONLY); err == nil {
		files = inspect.InFolder(whole(root), uboot.SlotDir)
	}
	return files
}

const visitorName = "twinboot-visitor"

// adapt fits a kernel's files to QEMU.
func (d *Device) adapt(files inspect.BootFiles, word string) (_ inspect.BootFiles, err error) {
	// The board's console is not QEMU's, nor is the place of its disk.
	words := []string{word, "console=" + d.machine.Console, "twinboot.disk="}
	if d.StandIn != "" {
		own, _ := program.ParseKernel(files.Kernel)
		words = append(words, bootinfo.KernelReleaseWord+"="+own.Release)
		files.Kernel, err = os.ReadFile(d.StandIn)
	}
	if err == nil && d.StandInInitramfs != "" {
		files.Initramfs, err = os.ReadFile(d.StandInInitramfs)
	}
	added := map[string][]byte{}
	if err == nil && d.Visitor != "" {
		words = append(words, "rdinit=/"+visitorName)
		added[visitorName], err = readProgram(d.Visitor)
	}
	if err == nil && d.standsInForKeeper() {
		dir, settings := unlocking.ArchiveDir[1:], d.Config.Data
		settings.Encrypt = unlocking.Helper
		added[path.Join(dir, unlocking.SettingsFile)], _ = json.Marshal(settings)
		added[path.Join(dir, unlocking.HelperFile)], err = readProgram(d.StandInHelper)
	}
	if err == nil && len(added) > 0 {
		files.Initramfs, err = withFiles(files.Initramfs, added)
	}
	files.Cmdline = withWords(cmp.Or(files.Cmdline, uboot.Cmdline(d.arch, d.Cmdline)), words)
	return files, err
}

// withWords puts words in place of those with the same names, and before the arguments for init.
func withWords(cmdline string, words []string) string {
	kernelPart, initPart, _ := strings.Cut(" "+cmdline+" ", " -- ")
	kept := slices.DeleteFunc(strings.Fields(kernelPart), func(old string) bool {
		name, _, hasValue := strings.Cut(old, "=")
		return hasValue && slices.ContainsFunc(words, func(word string) bool { return strings.HasPrefix(word, name+"=") })
	})
	line := strings.Join(strings.Fields(strings.Join(slices.Concat(kept, words), " ")), " ")
	if initPart = strings.TrimSpace(initPart); initPart != "" {
		line += " -- " + initPart
	}
	return line
}

func (d *Device) standsInForKeeper() bool { return d.Config.EncryptsData() && d.tpmDir == "" }

func readProgram(path string) ([]byte, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%w: install twinboot's programs for the device's architecture", err)
	}
	return content, nil
}

// withFiles appends a second archive, which the kernel unpacks over the first.
func withFiles(initramfs []byte, files map[string][]byte) (_ []byte, err error) {
	// The kernel takes an archive that is not compressed only at a multiple of four bytes, and skips zeros.
	joined := bytes.NewBuffer(append(slices.Clone(initramfs), make([]byte, 4+-len(initramfs)&3)...))
	archive := cpio.Newc.Writer(joined)
	for name, content := range files {
		err = errors.Join(err, archive.WriteRecord(cpio.StaticRecord(content, cpio.Info{Name: name, Mode: cpio.S_IFREG | 0o755})))
	}
	err = errors.Join(err, cpio.WriteTrailer(archive))
	return joined.Bytes(), err
}

// StandIns lists what runs here in place of the real thing, for a report.
func (d *Device) StandIns() (list []string) {
	switch {
	case d.StandIn != "":
		list = append(list, "The kernel "+d.StandIn+" ran in place of the release's, and without the root's modules.")
	case !d.HasUEFI:
		list = append(list, "QEMU loaded the kernel, so the board's bootloader and device tree played no part.")
	default:
		list = append(list, "Secure Boot was off.")
	}
	if d.standsInForKeeper() {
		list = append(list, "A stand-in kept the key of /data, so neither a TPM nor your helper played a part.")
	} else if d.Config.EncryptsData() {
		list = append(list, "swtpm stood in for the board's TPM.")
	}
	if d.Config.Kernel != config.KernelShared {
		list = append(list, "QEMU loaded each slot's own kernel, in place of kexec or the bootloader.")
	}
	return list
}
