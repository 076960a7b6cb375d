package update

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/slotwriter"
	"github.com/twinboot/twinboot/internal/trailer"
)

// InstallOptions adjusts one install.
type InstallOptions struct {
	// BundleHash, if set, must match too.
	BundleHash *verity.Hash
	// AllowDowngrade accepts a version that is not newer, but none below the floor.
	AllowDowngrade bool
	// Force accepts an image that failed before.
	Force bool
	// AdjustHTTP, if set, may change the settings for this download.
	AdjustHTTP func(*HTTPSettings) error
	// Progress, if set, is called often, on the caller's goroutine.
	Progress func(Progress)
	// Retrying, if set, is told of each network fault that will be retried, on any goroutine.
	Retrying func(fault error, pause time.Duration)
}

// Progress tells how far one phase of an install is.
type Progress struct {
	// Phase is "checking", "scanning", "writing" or "verifying".
	Phase       string
	Done, Total int64
}

// Installed describes a finished install.
type Installed struct {
	Slot    bootenv.Slot
	Version string
	Tries   int
	// Fetched counts the bytes taken from the source, Reused those of the image
	// that came from a slot, and Written those that went to the slot.
	Fetched, Reused, Written int64
}

// Install writes a bundle to the slot that is not booted, and arms it. If source
// is a regular file, all of it is checked before the slot is touched. After an
// error, the device boots the slot that it runs now.
func (d *Device) Install(ctx context.Context, source io.Reader, options InstallOptions) (Installed, error) {
	return d.install(ctx, options, func() (io.Reader, error) { return source, nil })
}

// An installation is what the steps of one install share.
type installation struct {
	*Device
	InstallOptions
	state           bootenv.State
	running, target blockdev.Device
	reader          *bundle.Reader
}

func (d *Device) install(ctx context.Context, options InstallOptions, open func() (io.Reader, error)) (Installed, error) {
	unlock, err := d.env.LockSlots()
	if err != nil {
		return Installed{}, err
	}
	defer unlock()
	in := &installation{Device: d, InstallOptions: options}
	if in.state, _, err = d.load(); err != nil {
		return Installed{}, err
	}
	booted := d.booted(in.state)
	if _, err := in.state.Vacate(booted); err != nil {
		return Installed{}, err
	}
	var release func()
	if in.running, release, err = d.openSlot(booted, os.O_RDONLY); err != nil {
		return Installed{}, err
	}
	defer release()
	if in.target, release, err = d.openSlot(booted.Other(), os.O_RDWR|os.O_EXCL); err != nil {
		return Installed{}, err
	}
	defer release()
	trusted, chain, err := d.trustedKeys(in.state)
	if err != nil {
		return Installed{}, err
	}

	source, err := open()
	if err != nil {
		return Installed{}, err
	}
	file := asFile(source)
	err = interruptibly(ctx, func() (err error) {
		in.reader, err = bundle.NewReader(source, bundle.Trust{Keys: trusted, Hash: options.BundleHash, HashSuffices: d.config.TrustBundleHash})
		return err
	})
	if err != nil {
		return Installed{}, err
	}
	if _, err := in.reader.SignedBy(chain.Follow(d.baked.Keys)); err != nil && d.baked.Verity {
		return Installed{}, fmt.Errorf("with a verified root, init would not boot this: %w", err)
	}
	if err := in.admit(); err != nil {
		return Installed{}, fmt.Errorf("%w: %w", bootenv.ErrRefused, err)
	}
	from, err := in.prepare(ctx, source, file)
	if err != nil {
		return Installed{}, err
	}
	result, err := in.write(ctx, from, chain)
	result.Fetched, result.Reused = in.reader.Size(), in.reader.FromBase()
	if counter, ok := source.(interface{ Fetched() int64 }); ok {
		result.Fetched = counter.Fetched()
	}
	if from.Plan != nil {
		result.Reused = from.Plan.Reuse
	}
	return result, err
}

// write fills the target, and arms it in one state write.
func (in *installation) write(ctx context.Context, from bundle.ExtractOptions, chain trailer.Chain) (result Installed, err error) {
	booted, size := in.booted(in.state), in.reader.Root().Size
	result = Installed{Slot: booted.Other(), Version: in.reader.Version, Tries: in.config.Tries}
	result.Written, err = slotwriter.Job{
		Slot: in.target, Bundle: in.reader, Base: from.Base, Plan: from.Plan, WithTree: in.baked.Verity,
		Trailer: trailer.Trailer{Chain: chain, Generation: in.state.Generation + 1, Floor: in.state.Floor},
		Vacate: func() error {
			_, err := in.env.Update(func(s bootenv.State) (bootenv.State, error) { return s.Vacate(booted) })
			return err
		},
		Writing:  func(done int64) { in.report("writing", done, size) },
		Checking: func(done int64) { in.report("verifying", done, size) },
	}.Run(ctx)
	if err != nil {
		return result, err
	}
	_, err = in.env.Update(func(s bootenv.State) (bootenv.State, error) {
		s, err := s.Fill(result.Slot, trailer.Image(in.reader.Head))
		if err != nil {
			return s, err
		}
		return s.Arm(result.Slot, result.Tries)
	})
	return result, err
}

func (in *installation) report(phase string, done, total int64) {
	if in.Progress != nil {
		in.Progress(Progress{phase, done, total})
	}
}

// interruptibly runs a read that a silent pipe could hold up for ever.
func interruptibly(ctx context.Context, read func() error) error {
	done := make(chan error, 1)
	go func() { done <- read() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
