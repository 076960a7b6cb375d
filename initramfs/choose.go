package initramfs

import (
	"fmt"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/uboot"
)

// chooseSlot returns the slot to boot, mounted and checked. It falls back in the
// same boot: from a trial to the active slot, and from that to its spare.
func (b *boot) chooseSlot() (*slot, error) {
	if entered, ok := b.cmdline.value(uboot.EnteredWord); ok {
		return b.openEntered(bootenv.Slot(entered))
	}
	if b.conf.IsAdopted() {
		return b.chooseAdopted()
	}
	return b.openOrFallBack(b.countTry(b.state))
}

// countTry chooses a slot, and pays for it.
func (b *boot) countTry(state bootenv.State) bootenv.Slot {
	name, next := state.Choose()
	return b.takeTry(state, name, next)
}

// takeTry stores the outcome of a choice, and returns the slot that may boot.
func (b *boot) takeTry(before bootenv.State, name bootenv.Slot, next bootenv.State) bootenv.Slot {
	if next.LastFailure != before.LastFailure || before.Pending != "" && next.Pending == "" {
		b.logFailure(next)
	}
	if !b.store(next) && name == next.Pending {
		b.note("slot %s (%s) is not tried, because a try that cannot be counted could repeat for ever", name, before.Slot(name).Version)
		b.state = before
		return before.Active
	}
	return name
}

func (b *boot) openOrFallBack(name bootenv.Slot) (*slot, error) {
	if name != b.state.Active {
		trial, cause := b.openSlot(name)
		if trial != nil {
			return trial, nil
		}
		b.store(b.state.Fail(name, cause))
		b.logFailure(b.state)
	}

	name = b.state.Active
	active, cause := b.openSlot(name)
	if active != nil {
		return active, nil
	}
	b.logFailure(b.state.Record(name, cause))
	// The state changes only once the spare has proved better, so a disk that fails as a whole condemns nothing.
	// A bootloader that can load neither kernel must not send two slots back and forth.
	if spareName, ok := b.state.Spare(); ok && (cause.Code != "kernel" || b.state.Status(spareName) == bootenv.Good) {
		spare, spareCause := b.openSlot(spareName)
		if spare != nil {
			b.store(b.state.Fail(name, cause))
			return spare, nil
		}
		b.logFailure(b.state.Record(spareName, spareCause))
	}
	b.store(b.state.Record(name, cause))
	if cause.Code == "kernel" {
		b.kernel = nil
		if active, _ := b.openSlot(name); active != nil {
			b.note("slot %s runs on a kernel that is not its own: %s", name, cause.Reason)
			return active, nil
		}
	}
	return nil, fmt.Errorf("slot %s cannot run, and no confirmed slot can take its place", name)
}

// openEntered is the choice under a slot's own kernel. It neither counts nor
// switches: on a failure it records why, and the reboot returns to the first stage.
func (b *boot) openEntered(name bootenv.Slot) (*slot, error) {
	// The first stage may have fallen back without being able to store that.
	spare, hasSpare := b.state.Spare()
	if !name.Valid() || name != b.state.Pending && name != b.state.Active && (name != spare || !hasSpare) {
		return nil, fmt.Errorf("this is the kernel of slot %s, which is not the one to boot", name)
	}
	s, cause := b.openSlot(name)
	if s == nil {
		b.store(b.state.Fail(name, cause))
		return nil, fmt.Errorf("slot %s failed: %s", name, cause.Reason)
	}
	return s, nil
}

func (b *boot) logFailure(state bootenv.State) {
	f := state.LastFailure
	logf(levelError, "slot %s (%s) failed: %s", f.Slot, f.Version, f.Reason)
}
