package update

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/slotwriter"
	"github.com/twinboot/twinboot/internal/text"
	"github.com/twinboot/twinboot/internal/trailer"
	"github.com/twinboot/twinboot/internal/version"
)

// InstallOptions adjusts one install.
type InstallOptions struct {
	// BundleHash, if set, must match too.
	BundleHash *verity.Hash
	// AllowDowngrade accepts a version that is not newer, but none below the floor.
	AllowDowngrade bool
	// Force accepts an image that failed before.
	Force bool
	// Progress, if set, is called often, on the caller's goroutine.
	Progress func(Progress)
}

// Progress tells how far one phase of an install is.
type Progress struct {
	// Phase is "checking", "writing" or "verifying".
	Phase       string
	Done, Total int64
}

// Installed describes a finished install.
type Installed struct {
	Slot    bootenv.Slot
	Version string
	Tries   int
	// Written is how many bytes went to the slot.
	Written int64
}

// Install writes a bundle to the slot that is not booted, and arms it. If source
// is a regular file, all of it is checked before the slot is touched. After an
// error, the device boots the slot that it runs now.
func (d *Device) Install(ctx context.Context, source io.Reader, options InstallOptions) (Installed, error) {
	unlock, err := d.env.LockSlots()
	if err != nil {
		return Installed{}, err
	}
	defer unlock()
	state, _, err := d.load()
	if err != nil {
		return Installed{}, err
	}
	booted := d.booted(state)
	vacate := func(s bootenv.State) (bootenv.State, error) { return s.Vacate(booted) }
	if _, err := vacate(state); err != nil {
		return Installed{}, err
	}
	trusted, chain, err := d.trustedKeys(state)
	if err != nil {
		return Installed{}, err
	}
	target, release, err := d.openSlot(booted.Other(), os.O_RDWR|os.O_EXCL)
	if err != nil {
		return Installed{}, err
	}
	defer release()

	file := asFile(source)
	reader, err := openBundle(ctx, source, bundle.Trust{Keys: trusted, Hash: options.BundleHash, HashSuffices: d.config.TrustBundleHash})
	if err != nil {
		return Installed{}, err
	}
	if _, err := reader.SignedBy(chain.Follow(d.baked.Keys)); err != nil && d.baked.Verity {
		return Installed{}, fmt.Errorf("with a verified root, init would not boot this: %w", err)
	}
	if err := d.admit(reader.Head, state, trailer.Capacity(target.Size()), options); err != nil {
		return Installed{}, fmt.Errorf("%w: %w", bootenv.ErrRefused, err)
	}
	if file != nil {
		options.reporter("checking", reader.Size())(0)
		if err := reader.CheckFile(ctx, file); err != nil {
			return Installed{}, err
		}
	}

	result := Installed{Slot: booted.Other(), Version: reader.Version, Tries: d.config.Tries}
	result.Written, err = slotwriter.Job{
		Slot: target, Bundle: reader, WithTree: d.baked.Verity,
		Trailer: trailer.Trailer{Chain: chain, Generation: state.Generation + 1, Floor: state.Floor},
		Vacate: func() error {
			_, err := d.env.Update(vacate)
			return err
		},
		Writing:  options.reporter("writing", reader.Root().Size),
		Checking: options.reporter("verifying", reader.Root().Size),
	}.Run(ctx)
	if err != nil {
		return Installed{}, err
	}
	_, err = d.env.Update(func(s bootenv.State) (bootenv.State, error) {
		s, err := s.Fill(result.Slot, trailer.Image(reader.Head))
		if err != nil {
			return s, err
		}
		return s.Arm(result.Slot, result.Tries)
	})
	return result, err
}

func (o InstallOptions) reporter(phase string, total int64) func(done int64) {
	return func(done int64) {
		if o.Progress != nil {
			o.Progress(Progress{phase, done, total})
		}
	}
}

// asFile returns the unread part of a regular file, and nil for a stream.
func asFile(source io.Reader) io.ReaderAt {
	file, ok := source.(*os.File)
	if !ok {
		return nil
	}
	info, statErr := file.Stat()
	start, seekErr := file.Seek(0, io.SeekCurrent)
	if statErr != nil || seekErr != nil || !info.Mode().IsRegular() {
		return nil
	}
	return io.NewSectionReader(file, start, info.Size()-start)
}

// openBundle reads a bundle's head and index. It can be cancelled while a pipe is silent.
func openBundle(ctx context.Context, source io.Reader, trust bundle.Trust) (*bundle.Reader, error) {
	var reader *bundle.Reader
	done := make(chan error, 1)
	go func() {
		var err error
		if reader, err = bundle.NewReader(source, trust); err == nil {
			err = reader.ReadIndex()
		}
		done <- err
	}()
	select {
	case err := <-done:
		return reader, err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// admit applies the device's policy to a trusted manifest.
func (d *Device) admit(head *manifest.Head, state bootenv.State, capacity int64, options InstallOptions) error {
	root, running := head.Root(), state.Slot(d.booted(state)).Version
	switch {
	case head.Compatible != d.baked.Compatible:
		return fmt.Errorf("the bundle is for %q, and this device is %q: use a bundle made for it", head.Compatible, d.baked.Compatible)
	case root.Size > capacity:
		return fmt.Errorf("the image is too large: it has %s, and the slot holds %s: make it smaller", text.Size(root.Size), text.Size(capacity))
	case state.BelowFloor(head.Version):
		return fmt.Errorf("version %s is below this device's floor of %s, which no flag overrides: use a newer bundle", head.Version, state.Floor)
	case version.Compare(head.Version, running) <= 0 && !options.AllowDowngrade:
		return fmt.Errorf("version %s is not newer than the booted %s: use --allow-downgrade to install it anyway", head.Version, running)
	case state.HasFailed(root.Hash.String()) && !options.Force:
		return fmt.Errorf("the image in version %s failed before on this device: use --force to try it again", head.Version)
	}
	return d.baked.CheckImage(root.Contents, d.kernelRelease)
}
