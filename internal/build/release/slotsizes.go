package release

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// slotSizes has what the slots hold on this release's disk, and on every earlier disk whose slots are smaller.
// Each bundle passes those on, so that they outlast the releases that they came from.
func (b *builder) slotSizes() []manifest.SlotSize {
	all := []manifest.SlotSize{{Name: manifest.RootName, Size: b.SlotSize.Bytes, Version: b.Version}}
	for _, name := range b.device.Members() {
		size := cmp.Or(b.device.Slots[name].Size.Bytes, b.SlotSize.Bytes)
		all = append(all, manifest.SlotSize{Name: name, Size: size, Version: b.Version})
	}
	for _, r := range b.past {
		if r.head != nil && r.head.BuiltFor != nil && !b.Dev {
			all = append(all, r.head.BuiltFor.Slots...)
		}
	}
	slices.SortStableFunc(all, func(x, y manifest.SlotSize) int { return version.Compare(y.Version, x.Version) })
	var limits []manifest.SlotSize
	for _, slot := range all {
		isRetired := b.OldestDisk != "" && slot.Version != b.Version && version.Compare(slot.Version, b.OldestDisk) < 0
		isImplied := slices.ContainsFunc(limits, func(later manifest.SlotSize) bool {
			return later.Name == slot.Name && later.Size <= slot.Size
		})
		if !isRetired && !isImplied {
			limits = append(limits, slot)
		}
	}
	return limits
}

// checkFit refuses an image that some devices have no room for.
func (b *builder) checkFit(limits []manifest.SlotSize, name string, size int64) error {
	what, setting, remedy := "the root", "slot_size", "make it smaller"
	if name != manifest.RootName {
		what, setting = "the image of "+name, "slots."+name+".size"
	} else if b.root.Tree != nil && !b.root.Tree.IsSquashfs() {
		remedy += `, as with filesystem = "squashfs"`
	}
	for _, slot := range limits {
		switch {
		case slot.Name != name || size <= slot.Size:
		case slot.Version == b.Version:
			return fmt.Errorf("%s has %s, and a slot holds %s: %s, or if no device has shipped, raise %s in %s",
				what, text.Size(size), text.Size(slot.Size), remedy, setting, b.ConfigFile)
		default:
			return option.Errorf("%s has %s, and on the disks of %s a slot holds %s, so those devices would refuse it: "+
				"%s, or if none of them is in use, set %s to a later version",
				what, text.Size(size), slot.Version, text.Size(slot.Size), remedy, option.Name("oldest-disk"))
		}
	}
	return nil
}

// checkRecordedSlots keeps the disk of a finished bundle from having smaller slots than later builds will count on.
func (b *builder) checkRecordedSlots(record *manifest.BuiltFor) error {
	for _, own := range b.slotSizes() {
		if record != nil && slices.ContainsFunc(record.Slots, func(slot manifest.SlotSize) bool {
			return slot.Name == own.Name && slot.Version == own.Version && slot.Size > own.Size
		}) {
			return fmt.Errorf("%s was built for a larger slot than the %s that %s gives %s: use the project as it was then",
				b.Root, text.Size(own.Size), b.ConfigFile, own.Name)
		}
	}
	return nil
}
