package audit

import (
	"fmt"

	"github.com/twinboot/twinboot/bootenv"
)

// The events.
const (
	Install  = "install"
	Download = "download"
	Arm      = "arm"
	Disarm   = "disarm"
	Try      = "try"
	Confirm  = "confirm"
	Rollback = "rollback"
	Fault    = "fault"
	Reset    = "reset"
	Bind     = "bind"
	Unbind   = "unbind"
	Consent  = "consent"
	Hook     = "hook"
	Remove   = "remove"
)

// The outcomes.
const (
	Done      = "done"
	Requested = "requested"
	Refused   = "refused"
	Failed    = "failed"
	Cancelled = "cancelled"
)

// SlotFault is the code of an install that failed because the slot's medium did.
const SlotFault = "slot-fault"

// About returns an entry for what a slot holds.
func About(state bootenv.State, slot bootenv.Slot, event, outcome, reason string) Entry {
	image := state.Slot(slot)
	return Entry{Event: event, Outcome: outcome, Slot: string(slot), Version: image.Version, ImageHash: image.Hash, Reason: reason}
}

// Changes reads the events off a change of state, so that no writer can forget to log one.
func Changes(old, next bootenv.State) (entries []Entry) {
	add := func(slot bootenv.Slot, event, outcome, reason string) {
		entries = append(entries, About(next, slot, event, outcome, reason))
	}
	failure := next.LastFailure
	switch failed := failure.Slot; {
	case failed.Valid() && (failed == old.Pending && failed != next.Pending || failed == old.Active && failed != next.Active) &&
		(next.Status(failed) == bootenv.Bad || failure != old.LastFailure):
		add(failed, Rollback, Done, failure.Reason)
	case failure != old.LastFailure && failed.Valid():
		add(failed, Fault, Failed, failure.Reason)
	case old.Pending == "" || next.Pending != "":
	case next.Active == old.Pending:
		add(next.Active, Confirm, Done, "")
	default:
		entries = append(entries, About(old, old.Pending, Disarm, Done, ""))
	}
	switch trial := next.Pending; {
	case trial == "":
	case trial != old.Pending || next.Slot(trial).Armed != old.Slot(trial).Armed:
		add(trial, Arm, Done, fmt.Sprintf("tries: %d", next.Tries))
	case next.Tries < old.Tries || old.Counted() && !next.Counted():
		add(trial, Try, Done, fmt.Sprintf("tries left: %d", next.Tries))
	}
	switch was, is := old.Reset.Phase, next.Reset.Phase; {
	case was != is && is == bootenv.ResetRequested:
		entries = append(entries, Entry{Event: Reset, Outcome: Requested})
	case was == bootenv.ResetRequested && is == "":
		entries = append(entries, Entry{Event: Reset, Outcome: Cancelled})
	case was == bootenv.ResetWiping && is == "":
		entries = append(entries, Entry{Event: Reset, Outcome: Done})
	}
	return entries
}
