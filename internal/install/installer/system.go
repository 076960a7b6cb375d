package installer

import (
	"context"
	"errors"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/install/slotwriter"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/trailer"
)

// installSystem has the steps for a bundle with a root image, in the order that a power cut needs.
func (in *installation) installSystem(ctx context.Context, result *Installed) error {
	result.Slot = in.Booted(in.state).Other()
	job := in.newJob(result.Slot)
	defer func() { result.Written += job.Written }()
	if err := job.Start(in.head.Root().Size); err != nil {
		return err
	}
	// The release in the idle slot stays a fallback until there is a verified block to write over it.
	writing, err := job.UpToFirstWrite(func() error { return in.format.write(ctx, job) })
	if err != nil {
		return in.noteWear(err)
	}
	if writing != nil {
		defer writing.Stop()
		if err := in.giveUpIdleSlot(job); err != nil {
			return err
		}
		if err := writing.Finish(); err != nil {
			return in.noteWear(err)
		}
	}
	if err := in.checkWritten(); err != nil {
		return err
	}
	// Until it is sealed the slot stays empty, so that nothing boots it, not even after the state is lost.
	// That is how a download ends, and an install with a component that fails.
	if in.DownloadOnly {
		entry := in.entry()
		entry.Event = audit.Download
		in.Env.Log(entry)
		return nil
	}
	if writing == nil {
		// The slot has all blocks already, and is still counted as what it was.
		if err := in.giveUpIdleSlot(job); err != nil {
			return err
		}
	}
	if err := in.format.finish(ctx, result); err != nil {
		return err
	}
	if err := job.Seal(); err != nil {
		return in.noteWear(err)
	}
	in.Env.Log(in.entry())
	image := job.Trailer.Image(in.head)
	if err := in.NoteFailingUnits(ctx, image.Hash); err != nil {
		result.warn("units that are failing already will count against this release: " + err.Error())
	}
	return in.arm(image, result)
}

func (in *installation) newJob(slot bootenv.Slot) *slotwriter.Job {
	job := &slotwriter.Job{
		Slot: in.target, Label: in.Baked.Label(slot),
		Trailer: trailer.Trailer{
			Head: in.head.Raw, Chain: in.chain, Generation: in.state.Generation + 1, Floor: in.state.Floor,
			Predecessor: in.Predecessor(), RSAKeys: in.OwnRSAKeys(slot.Other()),
		},
	}
	job.Checking = func(done, size int64) { in.reportOn(in.current, "verifying", done, size) }
	return job
}

// giveUpIdleSlot has first the state and then the slot's own trailer say that the slot is empty.
func (in *installation) giveUpIdleSlot(job *slotwriter.Job) error {
	booted := in.Booted(in.state)
	if in.Assumed == nil {
		if _, err := in.Env.Update(func(s bootenv.State) (bootenv.State, error) { return s.Vacate(booted) }); err != nil {
			return err
		}
	}
	return in.noteWear(job.Blank())
}

// noteWear remembers whether an error is the target's medium's, and returns the error.
func (in *installation) noteWear(err error) error {
	in.isWorn = errors.Is(err, slotwriter.ErrWorn)
	return err
}

// arm puts the new image on trial, in one write of the state.
func (in *installation) arm(image bootenv.Image, result *Installed) error {
	result.Tries = in.Config.Tries
	arm := func(s bootenv.State) (bootenv.State, error) {
		s, err := s.Fill(result.Slot, image)
		if err != nil {
			return s, err
		}
		return s.Arm(result.Slot, result.Tries)
	}
	if in.Assumed != nil {
		armed, err := arm(*in.Assumed)
		if err != nil {
			return err
		}
		armed.Generation++
		return in.Env.Replace(armed)
	}
	_, err := in.Env.Update(arm)
	_, warnings, _ := in.Load()
	for _, warning := range append(warnings, in.foresee()...) {
		result.warn(warning)
	}
	return err
}
