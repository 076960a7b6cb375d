package initramfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/audit"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/envpart"
	"github.com/twinboot/twinboot/internal/trailer"
)

func (b *boot) loadState() error {
	file, err := blockdev.Open(b.info.Devices.Env, os.O_RDWR)
	if err != nil {
		// A write-protected card still boots its confirmed slot.
		if file, err = blockdev.Open(b.info.Devices.Env, os.O_RDONLY); err != nil {
			return err
		}
	}
	b.env, b.envFile = envpart.New(file), file.OS()
	b.env.Loader, b.env.Program = b.conf.Kernel == config.KernelLoader, "init"
	b.kernel = b.kernelSwitch()
	var warnings []string
	if b.state, warnings, err = b.env.Load(); err != nil {
		return b.rebuildState(err)
	}
	for _, warning := range warnings {
		logf(levelWarning, "%s", warning)
	}
	return nil
}

// store makes next the state, and reports whether it is on the disk too.
func (b *boot) store(next bootenv.State) bool {
	if next.Equal(b.state) {
		return true
	}
	stored, err := b.env.Update(func(old bootenv.State) (bootenv.State, error) {
		if old.Generation > b.state.Generation {
			return old, errors.New("it is newer than the one that could be read before")
		}
		next.Generation = old.Generation
		return next, nil
	})
	if b.state = next; err != nil {
		b.note("cannot store the boot state: %v", err)
		return false
	}
	b.state = stored
	return true
}

// rebuildState makes a state from the slots that verify whole. Of two, the older
// was confirmed, or it could not have installed the newer, which goes on trial.
func (b *boot) rebuildState(cause error) error {
	logf(levelWarning, "%v: verifying the slots", cause)
	var whole, unsigned []survivor
	var problems error
	for _, name := range []bootenv.Slot{bootenv.A, bootenv.B} {
		switch s, err := b.verifyWhole(name); {
		case err != nil:
			problems = errors.Join(problems, fmt.Errorf("slot %s: %w", name, err))
		case s.signed:
			whole = append(whole, s)
		default:
			unsigned = append(unsigned, s)
		}
	}
	// Installed by hash alone, these are as good as any slot is on an ordinary boot without verity.
	if len(whole) == 0 && !b.conf.Verity {
		whole = unsigned
	}
	if len(whole) == 0 {
		return fmt.Errorf("the boot state is lost, and no slot verifies: %w", cmp.Or(problems, errors.New("none is signed by a trusted key")))
	}
	slices.SortStableFunc(whole, func(x, y survivor) int { return cmp.Compare(x.Generation, y.Generation) })
	oldest, newest := whole[0], whole[len(whole)-1]
	state := bootenv.Factory(oldest.name, oldest.image).RaiseFloor(newest.Floor)
	state.Generation = newest.Generation + 1
	if filled, err := state.Fill(newest.name, newest.image); err == nil {
		if state, err = filled.Arm(newest.name, b.conf.Tries); err != nil {
			state = filled
		}
	}
	b.state = state.Record(oldest.name, bootenv.Cause{Code: "state-lost", Reason: "the boot state was lost, and has been rebuilt from the slots: " + cause.Error()})
	// A state that could not be read may be sound, and is not overwritten for a passing fault.
	if errors.Is(cause, bootenv.ErrNoState) {
		cause = b.env.Replace(b.state)
		b.env.Log(audit.Changes(bootenv.State{}, b.state)...)
	}
	if cause != nil {
		b.note("cannot store the rebuilt boot state: %v", cause)
	}
	return nil
}

// A survivor is a slot that matches its trailer.
type survivor struct {
	trailer.Trailer
	name   bootenv.Slot
	image  bootenv.Image
	signed bool
}

func (b *boot) verifyWhole(name bootenv.Slot) (s survivor, err error) {
	device, err := blockdev.Open(b.slotDevice(name), os.O_RDONLY)
	if err != nil {
		return s, err
	}
	defer device.Close()
	if s.Trailer, err = trailer.Read(device); err != nil {
		return s, err
	}
	head, err := s.Manifest()
	if err != nil {
		return s, err
	}
	_, distrust := s.Trusted(b.conf.Compatible, b.conf.Keys)
	s.name, s.image, s.signed = name, trailer.Image(head), distrust == nil
	return s, trailer.CheckImage(context.Background(), device, head.Root(), b.conf.Verity, func(int64) { b.supervisor.allow(0) })
}

func (b *boot) slotDevice(name bootenv.Slot) string {
	return string(b.info.Devices.Partitions().Slot(name))
}
