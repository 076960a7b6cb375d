// Package reset is the order of a factory reset. Each phase is stored before it begins, and can be repeated.
package reset

import (
	"bytes"
	"errors"
	"slices"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/chooser"
	"github.com/twinboot/twinboot/internal/mkext4"
	"github.com/twinboot/twinboot/internal/record"
	"github.com/twinboot/twinboot/internal/uuid"
)

// Partition is what a reset needs of the data partition. The files that it keeps are a K, which must suit JSON.
type Partition[K any] interface {
	// Gather reads the files to keep, or says why the reset must be called off. ruined is true if none can be read.
	Gather(patterns []string) (kept K, ruined bool, err error)
	// Open unmounts it, and opens it for writing.
	Open() (device blockdev.Device, release func() error, err error)
	// Restore mounts the new file system, and writes the files durably.
	Restore(kept K) error
}

// Run carries out the reset that the state asks for. After an error the next boot
// wipes again, so nothing may be entrusted to the partition. If the reset is called off, it is as it was.
func Run[K any](b *chooser.Boot, booted bootenv.Slot, data Partition[K]) (done bool, _ error) {
	setPhase := func(state bootenv.State, phase bootenv.ResetPhase) bool {
		state.Reset = bootenv.Reset{Phase: phase}
		return b.Store(state)
	}
	if b.State.Reset.Phase == bootenv.ResetRequested {
		if err := setAside(b, data); err != nil {
			b.Note("the factory reset is called off, and nothing is erased: %v", err)
			setPhase(b.State.Record(booted, bootenv.Cause{Code: "reset", Reason: "the factory reset was called off: " + err.Error()}), "")
			return false, nil
		}
		if !setPhase(b.State, bootenv.ResetWiping) {
			return false, nil
		}
	}
	if err := replace(b, data); err != nil {
		return false, err
	}
	if !setPhase(b.State, "") {
		return false, errors.New("its end cannot be stored")
	}
	if err := b.Env.EraseStash(); err != nil {
		b.Note("a copy of the kept files stays on the state partition: %v", err)
	}
	return true, nil
}

func setAside[K any](b *chooser.Boot, data Partition[K]) error {
	patterns := slices.Concat(b.State.Reset.Keep, b.Config.Reset.Keep)
	kept, ruined, err := data.Gather(patterns)
	switch {
	case err != nil:
		return err
	case ruined:
		// A reset is how a ruined partition is repaired. If an earlier one ruined it, its stash still holds.
		if b.Warn("factory reset: no file can be read to be kept"); b.Env.Unstash(new(K)) == nil {
			return nil
		}
	default:
		if err := b.Env.CheckStash(kept, patterns); err != nil {
			return err
		}
	}
	return b.Env.Stash(kept)
}

func replace[K any](b *chooser.Boot, data Partition[K]) error {
	var kept K
	if err := b.Env.Unstash(&kept); errors.Is(err, record.ErrMissing) || errors.Is(err, record.ErrDamaged) {
		b.Note("factory reset: the copy of the files to keep %v", err)
	} else if err != nil {
		return err
	}
	device, release, err := data.Open()
	if err != nil {
		return err
	}
	if err = wipe(device, b.Progress); err == nil {
		id, _ := uuid.New() // Nothing finds the partition by it.
		err = mkext4.Format(device, id, "twinboot-data")
	}
	if err := errors.Join(err, release()); err != nil {
		return err
	}
	return data.Restore(kept)
}

// wipe leaves only zeros. Discarding is quick and reaches the flash's spare
// blocks, but promises nothing, so whatever still reads as data is overwritten.
func wipe(device blockdev.Device, progress func()) error {
	const stride, chunk = 256 << 20, 1 << 20
	old, zeros := blockdev.Buffer(chunk), blockdev.Buffer(chunk)
	for offset := int64(0); offset < device.Size(); offset += chunk {
		if file, ok := device.(*blockdev.File); ok && offset%stride == 0 {
			file.Discard(offset, min(stride, device.Size()-offset))
		}
		n := min(chunk, device.Size()-offset)
		if _, err := device.ReadAt(old[:n], offset); err != nil || !bytes.Equal(old[:n], zeros[:n]) {
			if _, err := device.WriteAt(zeros[:n], offset); err != nil {
				return err
			}
		}
		progress()
	}
	return device.Sync()
}
