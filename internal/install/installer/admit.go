package installer

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/exitcode"
	"github.com/twinboot/twinboot/internal/state/trailer"
)

// admit applies the device's policy to a trusted manifest.
func (in *installation) admit(ctx context.Context) error {
	if compatible := in.format.compatible(); in.head.Compatible != compatible {
		return fmt.Errorf("the bundle is for %q, and this device is %q: use a bundle made for it", in.head.Compatible, compatible)
	}
	check := in.Config.CheckPayloads
	if in.SystemOnly {
		if in.head.Root() == nil {
			return errors.New("the bundle has no root image: use a full release")
		}
		check = in.Config.CheckMembers
	}
	if err := check(&in.head.Manifest); err != nil || in.head.Root() == nil {
		return err
	}
	// Of an image that another updater has installed, only the image itself tells the version.
	system, _ := in.ForeignSystem(in.Booted(in.state))
	running := in.state.Slot(in.Booted(in.state))
	running.Version = cmp.Or(running.Version, system.Version)
	return in.admitSystem(ctx, running)
}

func (in *installation) admitSystem(ctx context.Context, running bootenv.SlotState) error {
	head, root, capacity := in.head, in.head.Root(), trailer.Capacity(in.target.Size())
	own, _ := in.ReadTrailer(in.Booted(in.state)).Manifest()
	switch {
	case in.Baked.IsAdopted() && superblock.IsFAT(in.target):
		return errors.New("the other slot holds a FAT file system, and may be the boot partition: correct [partitions]")
	case in.wouldOverwriteOnlyRelease(ctx):
		return fmt.Errorf("slot %s is ruined, and this would overwrite the disk's only whole release: run `twinctl mark-bad` on the disk first", in.state.Active)
	case root.Size > capacity:
		return fmt.Errorf("the image is too large: it has %s, and the slot holds %s: make it smaller", text.Size(root.Size), text.Size(capacity))
	case in.state.BelowFloor(head.Version):
		return fmt.Errorf("version %s is below this device's floor of %s, which no flag overrides: use a newer bundle", head.Version, in.state.Floor)
	case version.Check(head.Version) != nil && !in.AllowDowngrade:
		return fmt.Errorf("%q has no place in the order of versions: use --allow-downgrade to install it anyway", head.Version)
	case version.Compare(head.Version, running.Version) <= 0 && !in.AllowDowngrade && !in.repairsWithBooted(ctx):
		return fmt.Errorf("version %s is not newer than the booted %s: use --allow-downgrade to install it anyway", head.Version, running.Version)
	case in.state.HasFailed(head.ImageHash().String()) && !in.Force && !in.repairs(ctx, in.Booted(in.state).Other()):
		return fmt.Errorf("the image in version %s %w: use --force to try it again", head.Version, exitcode.ErrFailedBefore)
	case in.Unattended && !in.Supersede && version.Compare(head.Version, in.Newest(in.state)) <= 0:
		return fmt.Errorf("version %s is not newer than the %s that is installed already", head.Version, in.Newest(in.state))
	case root.Base != nil && running.Hash != "" && own != nil && own.Root().Hash != root.Base.Hash:
		return fmt.Errorf("this delta needs version %s (image %.12s), and the device runs %s (image %.12s): use the full bundle",
			root.Base.Version, root.Base.Hash, running.Version, own.Root().Hash)
	}
	return cmp.Or(in.Baked.CheckImage(root.Contents, in.KernelRelease), root.Contents.CheckBlocks(in.SectorSize()))
}

// repairs reports whether a slot holds a damaged copy of this very release.
func (in *installation) repairs(ctx context.Context, slot bootenv.Slot) bool {
	return in.isIn(slot) && in.isDamaged(ctx, slot)
}

// repairsWithBooted reports whether this is the booted release, and either slot is damaged.
// In the idle slot, the booted release then gives the device a fallback again.
func (in *installation) repairsWithBooted(ctx context.Context) bool {
	booted := in.Booted(in.state)
	return in.isIn(booted) && (in.isDamaged(ctx, booted) || in.isDamaged(ctx, booted.Other()))
}

func (in *installation) isIn(slot bootenv.Slot) bool {
	known := in.state.Slot(slot)
	return known.Version == in.head.Version && known.Hash == in.head.ImageHash().String()
}

// isDamaged reads the whole slot, which a stick that is left in must not cause at every boot.
func (in *installation) isDamaged(ctx context.Context, slot bootenv.Slot) bool {
	hash := in.state.Slot(slot).Hash
	return !in.Unattended && hash != "" && in.CheckSlot(ctx, slot, hash, in.Baked.Mounted()) != nil && ctx.Err() == nil
}

// wouldOverwriteOnlyRelease is for a disk, whose active slot only counts as booted.
// To keep installs quick, it reads the slots only if that slot has lost its superblock, or this is meant to repair it.
func (in *installation) wouldOverwriteOnlyRelease(ctx context.Context) bool {
	if in.Boot.Slot != "" || in.state.Status(in.state.Active.Other()) != bootenv.Good {
		return false
	}
	super, _ := superblock.Read(in.running)
	spare, hasSpare := in.state.Spare()
	isSuspect := super.Type == "" || in.isIn(in.state.Active)
	return isSuspect && hasSpare && in.isDamaged(ctx, in.state.Active) && !in.isDamaged(ctx, spare)
}

// checkWritten is for a bundle of an earlier twinboot, whose manifest does not tell its block size.
func (in *installation) checkWritten() error {
	super, _ := superblock.Read(in.target)
	if err := fsread.Outline(super).CheckBlocks(max(in.SectorSize(), in.Baked.LeastBlock())); err != nil {
		return device.Refusal(err)
	}
	return nil
}
