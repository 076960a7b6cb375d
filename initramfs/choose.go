package initramfs

import (
	"fmt"

	"github.com/twinboot/twinboot/bootenv"
)

// chooseSlot returns the slot to boot, mounted and checked. It falls back in the
// same boot: from a trial to the active slot, and from that to its spare.
func (b *boot) chooseSlot() (*slot, error) {
	before := b.state
	name, next := b.state.Choose()
	if before.Pending != "" && next.Pending == "" {
		b.logFailure(next)
	}
	if !b.store(next) && name == next.Pending {
		b.note("slot %s (%s) is not tried, because a try that cannot be counted could repeat for ever", name, before.Slot(name).Version)
		b.state, name = before, before.Active
	}

	if name == b.state.Pending {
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
	if spareName, ok := b.state.Spare(); ok {
		spare, spareCause := b.openSlot(spareName)
		if spare != nil {
			b.store(b.state.Fail(name, cause))
			return spare, nil
		}
		b.logFailure(b.state.Record(spareName, spareCause))
	}
	b.store(b.state.Record(name, cause))
	return nil, fmt.Errorf("slot %s cannot run, and no confirmed slot can take its place", name)
}

func (b *boot) logFailure(state bootenv.State) {
	f := state.LastFailure
	logf(levelError, "slot %s (%s) failed: %s", f.Slot, f.Version, f.Reason)
}
