package initramfs

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/bootinfo"
	"github.com/twinboot/twinboot/internal/inroot"
	"github.com/twinboot/twinboot/internal/superblock"
	"github.com/twinboot/twinboot/internal/trailer"
)

// membersDir is where the further members of a slot group are mounted, before they are shown in the root.
const membersDir = bootinfo.Dir + "/members/"

// mountMembers fails the slot if any cannot be mounted: they are one release.
func (b *boot) mountMembers(s *slot) error {
	for _, name := range b.conf.Members() {
		if b.conf.Slots[name].Mount == "" {
			continue
		}
		if err := b.mountMember(s, name); err != nil {
			return fmt.Errorf("its %s: %w", name, err)
		}
	}
	return nil
}

func (b *boot) mountMember(s *slot, name string) (err error) {
	v := &volume{node: string(b.info.Devices.Members[name].Slot(s.name)), mountPoint: membersDir + name}
	if v.device, err = blockdev.Open(v.node, os.O_RDONLY); err != nil {
		return err
	}
	if s.members = append(s.members, v); b.conf.Verity {
		image, err := s.trailer.TrustedMember(name, b.conf.Compatible, b.conf.Keys.Set)
		if err == nil {
			err = b.mapImage(v, "twinboot-member-"+name, image)
		}
		if err != nil {
			return err
		}
	}
	if err := v.setReadOnly(1); err != nil {
		return fmt.Errorf("make it read-only: %w", err)
	}
	if err = b.mountAny(v.node, v.mountPoint, unix.MS_RDONLY); err != nil && b.conf.Verity && superblock.IsFAT(v.device) {
		err = fmt.Errorf("%w: with verity, make it with `mkfs.vfat -S 4096`", err)
	}
	return err
}

// showMembers binds each to its place, outer ones first. What fails is in the user's layer, and not the slot's fault.
func (b *boot) showMembers() {
	names := b.conf.Members()
	slices.SortFunc(names, func(x, y string) int { return strings.Compare(b.conf.Slots[x].Mount, b.conf.Slots[y].Mount) })
	for _, name := range names {
		if at := b.conf.Slots[name].Mount; at != "" {
			b.showInRoot(membersDir+name, at)
		}
	}
}

func (b *boot) showInRoot(source, at string) {
	target, err := inroot.Dir(newRoot).Path(at)
	if err == nil {
		err = mountAt(source, target, "", "", unix.MS_BIND)
	}
	if err != nil {
		b.note("%s is not mounted: %v", at, err)
	}
}

// checkGroup reads all of a slot group.
func (b *boot) checkGroup(name bootenv.Slot, root blockdev.Device, t trailer.Trailer, head *manifest.Head) error {
	open := func(member string) (blockdev.Device, func(), error) {
		file, err := blockdev.Open(string(b.info.Devices.Members[member].Slot(name)), os.O_RDONLY)
		return file, func() { _ = file.Close() }, err
	}
	return t.CheckGroup(context.Background(), head, trailer.Group{Board: b.conf.Board, Root: root, Open: open}, func(int64) { b.supervisor.allow(0) })
}
