package disk

import (
	"cmp"
	"context"
	"errors"
	"os"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/install/anybundle"
	"github.com/twinboot/twinboot/internal/install/slotwriter"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/envpart"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/state/trailer"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

// fill installs the first release into slot A, and stores a state that has it confirmed.
func (b *build) fill(ctx context.Context, disk layout.Disk, first anybundle.Bundle) error {
	if err := b.blank(disk); err != nil {
		return err
	}
	env := envpart.OpenDisk(disk, b.conf, os.O_RDWR)
	defer env.Close()
	image, err := b.install(ctx, env, disk, bootenv.A, first)
	if err != nil {
		return err
	}
	state := bootenv.Factory(bootenv.A, image)
	if b.BothSlots {
		again, file, err := b.openBundle(b.Bundle)
		if err != nil {
			return err
		}
		defer file.Close()
		if _, err := b.install(ctx, env, disk, bootenv.B, again); err != nil {
			return err
		}
		state.B = state.A
	}
	state.Generation, env.Program = 1, "twinboot"
	entry := audit.About(state, bootenv.A, audit.Install, audit.Done, "")
	entry.Source, entry.BundleHash, entry.Key = "factory", first.Hash.String(), keys.ID(first.Key)
	env.Log(entry)
	if err := errors.Join(env.Notes().SetFactory(b.release, !b.ignoresProvisioning), env.Replace(state)); err != nil {
		return err
	}
	return cmp.Or(b.checkOwnInitramfs(disk, first), b.inspectFirst(disk.A, b.conf, first))
}

// blank writes out the zeros that matter, since some tools flash an image without its holes.
func (b *build) blank(disk layout.Disk) error {
	err := writeZeros(disk.B, superblock.Size)
	if !b.conf.IsAdopted() {
		err = errors.Join(err, writeZeros(disk.State, areas.PartitionSize), trailer.Trailer{}.Write(disk.B))
	}
	if name := b.conf.BootMember(); name != "" {
		// Firmware that looks at every partition must not find an old partition's files.
		member, _ := disk.Open(b.conf.Slots[name].B.OnDisk())
		err = errors.Join(err, writeZeros(member, superblock.Size))
	}
	return err
}

func (b *build) install(ctx context.Context, env *envpart.Env, disk layout.Disk, slot bootenv.Slot, first anybundle.Bundle) (bootenv.Image, error) {
	job := &slotwriter.Job{Slot: env.WithTrailer(slot, disk.Slot(slot)), Label: b.conf.Label(slot), Trailer: trailer.Trailer{Head: first.Raw}}
	err := writeZeros(disk.Slot(slot), trailer.TreeOffset(first.Root().Size))
	if err == nil {
		err = job.Start(first.Root().Size)
	}
	switch {
	case err != nil:
	case first.IsForeign():
		err = first.InstallForeign(ctx, job)
	default:
		err = b.installGroup(ctx, job, first.Own, disk.Disk, slot)
	}
	if err == nil {
		err = job.Seal()
	}
	return job.Trailer.Image(first.Head), err
}

// installGroup writes the images of the A/B slots, which come first in a bundle.
func (b *build) installGroup(ctx context.Context, job *slotwriter.Job, first *bundle.Reader, disk parttable.Disk, slot bootenv.Slot) error {
	for _, part := range first.Parts(ctx, nil) {
		if part.Payload().To != nil {
			break
		}
		delivery := &slotwriter.Delivery{Reader: part}
		if b.Progress != nil {
			delivery.Report = func(phase string, done, total int64) { b.Progress(phase, part.Payload().Name, done, total) }
		}
		if err := installImage(ctx, job, delivery, b.conf, disk, slot); err != nil {
			return err
		}
	}
	return nil
}

func installImage(ctx context.Context, job *slotwriter.Job, part *slotwriter.Delivery, conf config.Config, disk parttable.Disk, slot bootenv.Slot) error {
	target := job.Slot
	if p := part.Payload(); p.Name != manifest.RootName {
		member, err := disk.Open(conf.Slots[p.Name].Slot(slot).OnDisk())
		if err == nil {
			err = writeZeros(member, trailer.TreeOffset(p.Size))
		}
		if err != nil {
			return err
		}
		target = member
	}
	_, err := job.Write(ctx, target, part.Image(), slotwriter.TreeOf(conf.Board, part.Payload().Name))
	return err
}

func writeZeros(part blockdev.Device, size int64) error {
	zeros := make([]byte, mebibyte)
	for offset := int64(0); offset < size; offset += mebibyte {
		if _, err := part.WriteAt(zeros[:min(mebibyte, size-offset)], offset); err != nil {
			return err
		}
	}
	return nil
}
