package chooser

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/trailer"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// rebuildState makes a state from the slots that verify whole. Of two, the older was confirmed, or it could
// not have installed the newer. The newer goes on trial, unless the audit log says that it was confirmed too.
func (b *Boot) rebuildState(cause error) error {
	b.Warn("%v: verifying the slots", cause)
	unreadable := !errors.Is(cause, bootenv.ErrNoState)
	whole, err := b.findSurvivors(unreadable)
	if err != nil {
		return hopeless{fmt.Errorf("the boot state is lost, and no slot verifies: %w", err)}
	}
	slices.SortStableFunc(whole, func(x, y survivor) int { return cmp.Compare(x.Generation, y.Generation) })
	oldest, newest := whole[0], whole[len(whole)-1]
	state := bootenv.Factory(oldest.name, oldest.image).RaiseFloor(newest.Floor)
	state.Generation = newest.Generation + 1
	if unreadable {
		// A copy that comes back to life must not overtake this state.
		state.Generation += 1000
	}
	if filled, err := state.Fill(newest.name, newest.image); err == nil {
		if state, err = filled.Arm(newest.name, b.Config.Tries); err != nil {
			state = filled
		}
		state = b.replayLog(state, newest)
	}
	b.State = state.Record(state.Active, bootenv.Cause{Code: "state-lost", Reason: "the boot state was lost, and has been rebuilt from the slots: " + cause.Error()})
	// A write makes flash replace a sector that it cannot read. But on an adopted board the write
	// would destroy variables of the bootloader's that may yet be read again.
	if !unreadable || !b.Config.IsAdopted() {
		cause = b.Env.Replace(b.State)
		// The store may have raised the generation, to overtake a copy that has a checksum and makes no sense.
		if stored, _, err := b.Env.Load(); cause == nil && err == nil {
			b.State.Generation = stored.Generation
		}
	}
	b.Env.Log(audit.Changes(bootenv.State{}, b.State)...)
	b.unstored = cause != nil
	if b.unstored {
		b.Note("cannot store the rebuilt boot state: %v", cause)
	}
	return nil
}

// replayLog starts from a state with the newer slot on trial, and applies each confirmation,
// rollback and arming that the audit log has since the last install.
func (b *Boot) replayLog(onTrial bootenv.State, newest survivor) bootenv.State {
	entries, _ := b.Env.ReadLog()
	state := onTrial
	for _, e := range entries {
		slot, next, err := bootenv.Slot(e.Slot), state, error(nil)
		switch {
		case !slot.Valid() || e.Outcome != audit.Done || e.Component != "":
		case e.Event == audit.Install:
			next = onTrial
		case e.ImageHash != state.Slot(slot).Hash:
		case e.Event == audit.Confirm:
			if next, err = state.Arm(slot, 1); err == nil {
				next, err = next.Confirm(slot)
			}
		case e.Event == audit.Rollback:
			next = state.Fail(slot, bootenv.Cause{})
		case e.Event == audit.Disarm:
			next, err = state.Arm(state.Active, 0)
		case e.Event == audit.Arm:
			next, err = state.Arm(slot, b.Config.Tries)
		}
		if err == nil {
			state = next
		}
	}
	// The generations in which the slots were armed are unknown. Armed is cleared,
	// so that init does not take this for a new install, and merge /etc again.
	if state.Pending != newest.name {
		state.A.Armed, state.B.Armed = 0, 0
	}
	return state
}

// A survivor is a slot that matches its trailer.
type survivor struct {
	trailer.Trailer
	name   bootenv.Slot
	image  bootenv.Image
	signed bool
}

// findSurvivors returns at least one slot, or says why it cannot.
func (b *Boot) findSurvivors(unwritable bool) (whole []survivor, problems error) {
	var unsigned []survivor
	for _, name := range []bootenv.Slot{bootenv.A, bootenv.B} {
		switch s, err := b.verifyWhole(name); {
		case err != nil:
			problems = errors.Join(problems, fmt.Errorf("slot %s: %w", name, err))
		case s.signed || b.hasOwnInits():
			// A slot's own init may know keys that this one has retired.
			whole = append(whole, s)
		default:
			unsigned = append(unsigned, s)
		}
	}
	// An unsigned slot was installed by its bundle's hash. Without verity, an ordinary boot would not check a signature either.
	if len(whole) == 0 && !b.Config.Verity {
		whole = unsigned
	}
	if b.Config.IsAdopted() {
		whole = b.withForeign(whole, unwritable)
	}
	if len(whole) == 0 {
		return nil, cmp.Or(problems, errors.New("none is signed by a trusted key"))
	}
	return whole, nil
}

// withForeign adds a slot that another updater installed. Such a slot cannot be verified, and is older than any of twinboot's.
func (b *Boot) withForeign(whole []survivor, unwritable bool) []survivor {
	loaded, verified := cmp.Or(b.namedSlot(), b.rootSlot()), len(whole)
	first := cmp.Or(loaded, bootenv.A)
	for _, name := range []bootenv.Slot{first, first.Other()} {
		if len(whole) == verified && b.survey(name).foreign {
			whole = slices.Insert(whole, 0, survivor{name: name})
		}
	}
	// Where the state cannot be stored, the bootloader will go on choosing as it has.
	if i := slices.IndexFunc(whole, func(s survivor) bool { return s.name == loaded }); i >= 0 && unwritable {
		return whole[i : i+1]
	}
	return whole
}

func (b *Boot) verifyWhole(name bootenv.Slot) (s survivor, err error) {
	err = b.withSlot(name, func(device blockdev.Device) (err error) {
		s.Trailer, err = trailer.Read(device)
		return err
	})
	head, headErr := s.Manifest()
	if err := cmp.Or(err, headErr); err != nil {
		return s, err
	}
	// init cannot check the signature of a foreign bundle, so it takes the installer's word.
	_, distrust := s.Trusted(b.Config.Compatible, b.Config.Keys.Set)
	s.name, s.image, s.signed = name, s.Image(head), distrust == nil || s.IsForeign() && !b.Config.Verity
	return s, b.Verify(&Slot{Name: name, Trailer: s.Trailer, Head: head})
}
