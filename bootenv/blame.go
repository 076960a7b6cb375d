package bootenv

import (
	"fmt"
	"slices"
	"strings"
)

// Ending is what the hardware tells of how the last boot ended. A power cut leaves no sign.
type Ending struct {
	// Watchdog is true if the watchdog reset the device.
	Watchdog bool
	// Crash identifies the newest kernel panic log, and is empty if there is none. The log may be from an
	// earlier boot, so only a change of Crash means a new panic.
	Crash string
}

// A watch follows the boots of one installation: during its trial, and afterwards while its boots do not settle.
type watch struct {
	// subject names the installation. crash is the Ending.Crash that its last boot found.
	subject, crash string
	unsettled      int
}

// retries counts the further chances, or rounds, that the last failed image has been given.
type retries struct {
	image  string
	rounds int
	// judged names the installation whose failure has been reconsidered.
	judged string
}

// A verdict says whether the last failure is held against its release. It is stored apart from
// the failure's reason, because the reason is shortened or dropped when U-Boot's environment is nearly full.
type verdict struct {
	// subject names the installation that failed. An older init records a failure without updating the
	// verdict, so a verdict counts only if its subject matches.
	subject string
	blamed  bool
}

// installation returns a name for the slot's latest arming, which no other arming shares.
func (s State) installation(slot Slot) string { return fmt.Sprint(slot, s.Slot(slot).Armed) }

// Witness must be called before a boot of slot is counted. If the previous boot was counted for the same
// installation, and ended in a panic or a watchdog reset, Witness records that ending as the last failure.
func (s State) Witness(slot Slot, last Ending) State {
	switch {
	case s.watch.subject != s.installation(slot):
		s.watch = watch{subject: s.installation(slot)}
	case last.Crash != "" && last.Crash != s.watch.crash:
		s = s.Record(slot, Cause{"panic", "the kernel panicked"})
	case last.Watchdog && s.evidence(slot) == "":
		// Some boards use their watchdog for an ordinary reboot, so it never replaces other evidence.
		s = s.Record(slot, Cause{"watchdog", "the watchdog had to reset the device"})
	}
	s.watch.crash = last.Crash
	return s
}

// evidenceJoint joins the reason for giving up on a slot to the evidence against the slot.
// It must not change: isBlamed looks for it in reasons that older releases of init have written.
const evidenceJoint = ", and "

// evidence returns the slot's recorded fault, as a clause to append to the reason for giving up on the slot.
// It returns "" if no fault has been seen.
func (s State) evidence(slot Slot) string {
	f := s.LastFailure
	isFault := slices.Contains([]string{"deadline", "health", "watchdog", "panic", "unlock"}, f.Code)
	if f.Slot == slot && f.Version == s.Slot(slot).Version && isFault {
		return evidenceJoint + f.Reason
	}
	return ""
}

// isBlamedFor reports whether a failure with this code, if it came now, would be the release's fault.
func (s State) isBlamedFor(slot Slot, code string) bool {
	switch code {
	case "tries-exhausted", "unsettled":
		if s.LastFailure == (Failure{}) {
			return s.verdict == verdict{s.installation(slot), true}
		}
		return s.evidence(slot) != ""
	case "damaged", "verity", "tryboot":
		return false
	}
	return true
}

// Excuse records that the last failure came from a read error, and so says nothing of the release.
func (s State) Excuse() State {
	s.verdict.blamed = false
	return s
}

// isBlamed reports whether the last failure is held against its release.
func (s State) isBlamed() bool {
	f := s.LastFailure
	if s.verdict.subject == s.installation(f.Slot) {
		return s.verdict.blamed
	}
	// The failure was recorded by an init that stores no verdicts, so only the reason's text can tell.
	if f.Code == "tries-exhausted" || f.Code == "unsettled" {
		return strings.Contains(f.Reason, evidenceJoint)
	}
	return s.isBlamedFor(f.Slot, f.Code) && !strings.Contains(f.Reason, "input/output error")
}

// CountBoot counts a boot of the active slot as unsettled, until Settle clears the count. After limit unsettled
// boots in a row, a good spare takes the active slot's place. Nothing is counted during a trial, without a good
// spare, or with a limit of 0. counted is true if this boot was counted.
func (s State) CountBoot(limit int, last Ending) (next State, counted bool) {
	if limit == 0 || s.Pending != "" || !s.hasGoodSpare() {
		return s, false
	}
	s = s.Witness(s.Active, last)
	if s.watch.unsettled < limit {
		s.watch.unsettled++
		return s, true
	}
	reason := fmt.Sprintf("%d boots in a row ended before they had settled", limit)
	return s.remember(s.Active).Fail(s.Active, Cause{"unsettled", reason + s.evidence(s.Active)}), false
}

// Settle records that a boot of slot has stayed up for long enough, and clears the count of CountBoot.
func (s State) Settle(slot Slot) State {
	if slot == s.Active && s.watch.subject == s.installation(slot) {
		s.watch = watch{}
	}
	return s
}

// Doubted reports whether the idle slot has a failure to Reconsider. rounds is how many further chances an
// image gets. blamed is true if there is evidence against the release: the failure then stands, unless the slot
// turns out to be damaged.
func (s State) Doubted(rounds int) (doubted, blamed bool) {
	idle, f := s.Active.Other(), s.LastFailure
	slot := s.Slot(idle)
	if s.Status(idle) != Bad || slot.Hash == "" || f.Slot != idle ||
		f.Version != slot.Version ||
		f.Code == "marked-bad" ||
		s.BelowFloor(slot.Version) || s.retries.judged == s.installation(idle) || s.roundsUsed() >= rounds {
		return false, false
	}
	return true, s.isBlamed()
}

func (s State) idleImage() string { return fmt.Sprintf("%.16s", s.Slot(s.Active.Other()).Hash) }

func (s State) roundsUsed() int {
	if s.retries.image != s.idleImage() {
		return 0
	}
	return s.retries.rounds
}

func (s State) judged() State {
	s.retries = retries{s.idleImage(), s.roundsUsed(), s.installation(s.Active.Other())}
	return s
}

// Reconsider decides on a Doubted failure, once the idle slot has been verified. If the slot is damaged, the
// medium is to blame, and the image may be installed again. If the slot is intact and the release is not
// blamed, the release gets another trial.
func (s State) Reconsider(rounds int, intact bool, tries int) (State, error) {
	doubted, blamed := s.Doubted(rounds)
	if !doubted {
		return s, nil
	}
	idle := s.Active.Other()
	s = s.judged()
	if intact && blamed {
		return s, nil
	}
	s.retries.rounds++
	if intact {
		return s.Arm(idle, tries)
	}
	return s.forgive(idle), nil
}
