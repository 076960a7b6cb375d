package chooser

import (
	"errors"
	"fmt"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/uboot"
)

// ErrNoSlot is part of an error after which the next boot would find nothing better.
var ErrNoSlot = errors.New("no slot boots")

// hopeless adds ErrNoSlot to an error, and leaves its text.
type hopeless struct{ error }

func (h hopeless) Unwrap() []error { return []error{h.error, ErrNoSlot} }

// Choose returns the slot to boot: mounted and checked, unless it needs its own init. It
// falls back in the same boot: from a trial to the active slot, and from that to its spare.
func (b *Boot) Choose() (*Slot, error) {
	if entered, ok := b.Word(uboot.EnteredWord); ok {
		return b.openEntered(bootenv.Slot(entered))
	}
	if b.Config.IsAdopted() {
		return b.chooseAdopted()
	}
	return b.openOrFallBack(b.countTry(b.State))
}

// countTry chooses a slot. If that slot is on trial, it stores the spent try first.
func (b *Boot) countTry(state bootenv.State) bootenv.Slot {
	name, next := b.witnessed(state).Choose()
	return b.takeTry(state, name, next)
}

// witnessed adds to the state whether a panic or the watchdog ended the trial's last boot.
func (b *Boot) witnessed(state bootenv.State) bootenv.State {
	if state.Pending == "" {
		return state
	}
	return state.Witness(state.Pending, b.LastEnding())
}

// CountBoot gives up a confirmed slot after limit boots in a row that did not settle. It reports whether this
// boot has been counted, and must settle. It fails if the next boot will take the other slot.
func (b *Boot) CountBoot(booted bootenv.Slot, limit int) (counted bool, _ error) {
	before := b.State
	if limit == 0 || booted != before.Active {
		return false, nil
	}
	next, counted := before.CountBoot(limit, b.LastEnding())
	if !b.Store(next) {
		b.State = before
		return false, nil
	}
	if next.Active != booted {
		return false, fmt.Errorf("slot %s gives way to slot %s: %s", booted, next.Active, next.LastFailure.Reason)
	}
	return counted, nil
}

// takeTry stores the outcome of a choice, and returns the slot that may boot.
func (b *Boot) takeTry(before bootenv.State, name bootenv.Slot, next bootenv.State) bootenv.Slot {
	if next.LastFailure != before.LastFailure || before.Pending != "" && next.Pending == "" {
		b.logFailure(next)
	}
	if !b.Store(next) && name == next.Pending {
		b.Note("slot %s (%s) is not tried, because a try that cannot be counted could repeat for ever", name, before.Slot(name).Version)
		b.State = before
		return before.Active
	}
	return name
}

func (b *Boot) openOrFallBack(name bootenv.Slot) (*Slot, error) {
	if name != b.State.Active {
		trial, why := b.openOrHandOver(name)
		if trial != nil {
			return trial, nil
		}
		b.Store(why.fail(b.State, name))
		b.logFailure(b.State)
	}
	name = b.State.Active
	active, why := b.openOrHandOver(name)
	if active != nil {
		// Under kexec the boot may yet fail, in the slot's own init.
		if b.Config.Kernel != config.KernelKexec {
			b.forgetFailedBoot()
		}
		return active, nil
	}
	b.logFailure(b.State.Record(name, why.Cause))
	// The active slot is failed only after the spare has mounted. If the whole disk is failing, neither is marked bad.
	// After a kernel's failure the spare must be good, or a bootloader that loads neither kernel would swap them for ever.
	other, isSpare := b.State.Spare()
	if isSpare && (why.Code != "kernel" || b.State.Status(other) == bootenv.Good) {
		open := b.openOrHandOver
		if why.Code == "kernel" {
			// Only the active slot's kernel has failed, so that slot can still run on the present kernel.
			// That is surer than handing over to a spare that this init cannot mount.
			open = func(name bootenv.Slot) (*Slot, obstacle) { return b.openSlot(name, true) }
		}
		spare, spareWhy := open(other)
		if spare != nil {
			b.Store(why.fail(b.State, name))
			return spare, nil
		}
		b.logFailure(b.State.Record(other, spareWhy.Cause))
	}
	b.Store(b.State.Record(name, why.Cause))
	if why.Code == "kernel" {
		if active, _ := b.openSlot(name, false); active != nil {
			b.Note("slot %s runs on a kernel that is not its own: %s", name, why.Reason)
			return active, nil
		}
	}
	// A failed release is tried again only after two failed boots in a row, since one failure may be transient.
	if !isSpare && b.noteFailedBoot() {
		if err := b.TryLastResort(); err != nil {
			return nil, err
		}
	}
	return nil, hopeless{fmt.Errorf("slot %s cannot run, and no confirmed slot can take its place", name)}
}

// openEntered opens the slot whose kernel an earlier init has chosen and started. That init has counted the try.
// On a failure, openEntered records the cause, and the next boot chooses again.
func (b *Boot) openEntered(name bootenv.Slot) (*Slot, error) {
	// The first stage may have fallen back without being able to store that.
	spare, hasSpare := b.State.Spare()
	if !name.Valid() || name != b.State.Pending && name != b.State.Active && (name != spare || !hasSpare) {
		return nil, fmt.Errorf("this is the kernel of slot %s, which is not the one to boot", name)
	}
	s, why := b.openSlot(name, true)
	if s == nil {
		b.Store(why.fail(b.State, name))
		if name == b.State.Active && b.noteFailedBoot() {
			if err := b.TryLastResort(); err != nil {
				return nil, err
			}
		}
		err := fmt.Errorf("slot %s failed: %s", name, why.Reason)
		if name == b.State.Active {
			return nil, hopeless{err}
		}
		return nil, err
	}
	if name == b.State.Active && b.State.Pending == "" {
		b.forgetFailedBoot()
	}
	return s, nil
}

func (b *Boot) logFailure(state bootenv.State) {
	f := state.LastFailure
	b.Alert("slot %s (%s) failed: %s", f.Slot, f.Version, f.Reason)
}
