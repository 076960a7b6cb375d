package update

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/trailer"
)

// Target names a slot for the Mark methods: "booted", "other", "A" or "B".
type Target string

// ParseTarget accepts a target in either letter case.
func ParseTarget(name string) (Target, error) {
	for _, target := range []Target{"booted", "other", "A", "B"} {
		if strings.EqualFold(name, string(target)) {
			return target, nil
		}
	}
	return "", fmt.Errorf("%q is not a slot: use booted, other, A or B", name)
}

// mark applies a change to one slot.
func (d *Device) mark(target Target, change func(bootenv.State, bootenv.Slot) (bootenv.State, error)) (bootenv.Slot, error) {
	target, err := ParseTarget(string(target))
	if err != nil {
		return "", err
	}
	state, _, err := d.load()
	if err != nil {
		return "", err
	}
	slot := d.resolve(target, state)
	_, err = d.env.Update(func(s bootenv.State) (bootenv.State, error) { return change(s, slot) })
	return slot, err
}

func (d *Device) resolve(target Target, state bootenv.State) bootenv.Slot {
	switch target {
	case "booted":
		return d.booted(state)
	case "other":
		return d.booted(state).Other()
	}
	return bootenv.Slot(target)
}

// MarkGood confirms the booted slot. It refuses any other.
func (d *Device) MarkGood(target Target) (bootenv.Slot, error) {
	return d.mark(target, func(s bootenv.State, slot bootenv.Slot) (bootenv.State, error) {
		if slot != d.booted(s) {
			return s, fmt.Errorf("%w: only the booted slot can be confirmed, and that is %s: boot slot %s first", bootenv.ErrRefused, d.booted(s), slot)
		}
		if slot == s.Pending {
			if err := d.checkCanUpdate(slot); err != nil {
				return s, err
			}
		}
		return s.Confirm(slot)
	})
}

// MarkBad keeps a slot from booting. It refuses the last confirmed one.
func (d *Device) MarkBad(target Target) (bootenv.Slot, error) {
	return d.mark(target, func(s bootenv.State, slot bootenv.Slot) (bootenv.State, error) {
		return s.Reject(slot, bootenv.Cause{Code: "marked-bad", Reason: "it was marked bad"})
	})
}

// MarkActive verifies a slot whole, and makes it the next to boot, on trial.
func (d *Device) MarkActive(ctx context.Context, target Target) (bootenv.Slot, error) {
	target, err := ParseTarget(string(target))
	if err != nil {
		return "", err
	}
	unlock, err := d.env.LockSlots()
	if err != nil {
		return "", err
	}
	defer unlock()
	state, _, err := d.load()
	if err != nil {
		return "", err
	}
	slot := d.resolve(target, state)
	if _, err := state.Arm(slot, d.config.Tries); err != nil {
		return slot, err
	}
	if slot != state.Active {
		if err := d.verifySlot(ctx, slot, state.Slot(slot).Hash); err != nil {
			return slot, err
		}
	}
	return d.mark(Target(slot), func(s bootenv.State, slot bootenv.Slot) (bootenv.State, error) {
		return s.Arm(slot, d.config.Tries)
	})
}

// verifySlot needs no keys if the state has the image's hash: the install checked who signed that.
func (d *Device) verifySlot(ctx context.Context, slot bootenv.Slot, hash string) error {
	device, release, err := d.openSlot(slot, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer release()
	check := func() error {
		t, err := trailer.Read(device)
		if err != nil {
			return err
		}
		head, err := t.Manifest()
		if hash == "" {
			head, err = t.Trusted(d.baked.Compatible, d.baked.Keys)
		}
		if err != nil {
			return err
		}
		if hash != "" && hash != head.Root().Hash.String() {
			return errors.New("it holds another image than the one that was installed")
		}
		return trailer.CheckImage(ctx, device, head.Root(), false, func(int64) {})
	}
	if err := check(); err != nil && ctx.Err() == nil {
		return fmt.Errorf("%w: slot %s does not verify: %s: install a bundle again", bootenv.ErrRefused, slot, err.Error())
	}
	return context.Cause(ctx)
}
