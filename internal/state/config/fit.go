package config

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/state/contract"
	"github.com/twinboot/twinboot/uboot"
)

// CheckImage refuses an image that this board's init could not run. sharedRelease
// is that of the kernel on the boot partition, or "" if it is unknown.
func (b Board) CheckImage(image *manifest.Contents, sharedRelease string) error {
	switch {
	case image == nil:
		return nil
	case b.CheckMounts(image.Filesystem) != nil:
		return b.CheckMounts(image.Filesystem)
	case image.CheckBlocks(b.LeastBlock()) != nil:
		return image.CheckBlocks(b.LeastBlock())
	case b.Kernel == KernelShared:
		return image.CheckModules(sharedRelease)
	case b.Kernel == KernelLoader && b.IsAdopted() || b.BootMember() != "":
		return nil // The kernel need not come from the image.
	case image.Kernel == nil:
		return fmt.Errorf("with kernel = %q, the image must have %[2]s%[3]s and %[2]s%[4]s", b.Kernel, uboot.SlotDir, uboot.KernelFile, uboot.InitramfsFile)
	}
	return image.CheckModules(image.Kernel.Release)
}

// CheckMounts refuses a type of file system that the initramfs was not built for.
func (b Board) CheckMounts(filesystem string) error {
	if len(b.Filesystems) == 0 || slices.Contains(b.Filesystems, filesystem) {
		return nil
	}
	return fmt.Errorf("the image is %s, and this device's initramfs mounts only %s: "+
		"use one of those, or for new disks check filesystems and the kernel's options", filesystem, strings.Join(b.Filesystems, ", "))
}

// LeastBlock is the smallest block that a slot's file system may have, as far as the configuration tells.
func (b Board) LeastBlock() int64 {
	if b.Verity {
		return verity.BlockSize
	}
	return 0
}

// CheckPayloads refuses a bundle that names what this device lacks, or leaves out a member that must come with it.
func (c Config) CheckPayloads(m *manifest.Manifest) error {
	for _, p := range m.Payloads {
		if err := c.CheckPayload(p.Name, p.To, m.Root() != nil); err != nil {
			return err
		}
	}
	return c.CheckMembers(m)
}

// CheckMembers is CheckPayloads for the slot group alone.
func (c Config) CheckMembers(m *manifest.Manifest) error {
	for _, p := range m.Payloads {
		if err := c.CheckPayload(p.Name, nil, true); p.To == nil && err != nil {
			return err
		}
	}
	for _, name := range c.Members() {
		if m.Root() != nil && m.Slot(name) == nil && !c.Slots[name].Copy {
			return fmt.Errorf("the bundle leaves out the slot %q, which this device does not copy from the running side: add a payload for it", name)
		}
	}
	return nil
}

// CheckPayload is CheckPayloads for one. withSystem is true if the bundle has a root image.
func (c Config) CheckPayload(name string, to *manifest.Destination, withSystem bool) error {
	kind, valid := "slot", append(c.Members(), manifest.RootName)
	if to != nil {
		kind, name = strings.ReplaceAll(to.Kind, "_", " "), to.Name
		switch to.Kind {
		case manifest.ToSingleSlot:
			valid = slices.Collect(maps.Keys(c.SingleSlots))
		case manifest.ToHandler:
			valid = slices.Collect(maps.Keys(c.Handlers))
		case manifest.ToBootloader:
			valid = slices.Collect(maps.Keys(c.Bootloaders))
		case manifest.ToFile:
			return c.CheckFile(name, withSystem)
		default:
			return nil
		}
	}
	if !slices.Contains(valid, name) {
		return fmt.Errorf("the device's configuration has no %s %q: %s", kind, name, text.Nearest(name, valid))
	}
	return nil
}

// CheckFile refuses a path where a file could harm the boot, or would not stay.
func (c Config) CheckFile(name string, withSystem bool) error {
	holds := func(dir string) bool { return dir != "" && inroot.Within(name, dir) }
	offLimits := []string{"/boot", "/dev", "/proc", "/sys", "/run/twinboot", "/run/initramfs", "/data/twinboot"}
	lasting := append([]string{"/data"}, c.Root.Persist...)
	for _, other := range contract.All() {
		if files := other.Files; files != nil {
			offLimits = append(offLimits, path.Join(files.Mount, files.Dir), path.Join(files.Mount, uboot.ScriptFile))
			lasting = append(lasting, files.Mount)
		}
	}
	for _, m := range c.Slots {
		offLimits = append(offLimits, m.Mount)
	}
	if i := slices.IndexFunc(offLimits, holds); i >= 0 {
		return fmt.Errorf("no bundle may write in %s", offLimits[i])
	}
	if withSystem && !slices.ContainsFunc(lasting, holds) {
		return fmt.Errorf("%s would go into the system that the bundle replaces: put it into the root image, /data or a persistent path", name)
	}
	return nil
}
