package hawkbit

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/install/consent"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/marks"
	"github.com/twinboot/twinboot/internal/state/audit"
)

// follow does what a poll's answer asks for. resource and id are empty if that is nothing.
func (v *visit) follow(resource, id string) error {
	a := &v.record.Action
	if a.ID != "" && a.Server != v.server.name() {
		v.forget()
	}
	if a.ID != "" && a.ID != id {
		if released, err := v.letGo(); !released {
			return err
		}
	}
	switch resource {
	case "":
		return nil
	case cancelAction:
		return v.cancel(id)
	}
	wanted, err := v.server.deployment(v.Ctx, resource, id)
	if err != nil {
		return err
	}
	if a.ID != id || a.Content != wanted.content() {
		v.forget()
		*a = action{ID: id, Server: v.server.name(), Content: wanted.content()}
	}
	wanted.Chunks = inOrder(wanted.Chunks)
	a.Approved = a.Approved || v.approved != nil && *v.approved == approval{id, a.Content}
	switch {
	case resource == deploymentBase:
		return v.deploy(wanted)
	case a.Approved:
		v.again = true
		return v.server.confirm(v.Ctx, id)
	}
	v.ask(wanted)
	return nil
}

// inOrder puts the system first, since the rest may need it, and leaves out modules without files.
func inOrder(chunks []chunk) []chunk {
	chunks = slices.DeleteFunc(chunks, func(c chunk) bool { return len(c.Artifacts) == 0 })
	key := func(c chunk) string { return fmt.Sprint(c.Part != "os", " ", c.Name, " ", c.Version) }
	slices.SortStableFunc(chunks, func(x, y chunk) int { return cmp.Compare(key(x), key(y)) })
	return chunks
}

func (v *visit) forget() { v.record.Action, v.attempt = action{}, attempt{} }

// An approval holds for one action, with the files that it had when it was offered.
type approval struct{ id, content string }

func (v *visit) describe(wanted deployment) device.Offer {
	what := device.Offer{Source: fetch.Redact(v.settings.URL)}
	if len(wanted.Chunks) > 0 {
		what.Version = shorten(wanted.Chunks[0].Version, 128)
	}
	for _, c := range wanted.Chunks {
		var largest int64
		for _, file := range c.Artifacts {
			largest = max(largest, file.Size)
		}
		what.Size += largest
	}
	return what
}

// isWithheld is true again if the owner has approved, and then postponed.
func (v *visit) isWithheld(wanted deployment) bool {
	choice := consent.InForce(v.device)
	isApproved := v.record.Action.Approved && (v.approved != nil || choice.Approved == v.describe(wanted).Title())
	return choice.Withholds() && !isApproved
}

func (v *visit) ask(wanted deployment) {
	c, approved := v.Client, approval{v.record.Action.ID, v.record.Action.Content}
	v.offer = &service.Offer{Offer: v.describe(wanted), Install: func() (*installer.Installed, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.attempt = attempt{}
		v, err := c.visit(&approved)
		switch a := c.record.Action; {
		case err == nil && v.failure != "":
			err = fmt.Errorf("%w: %s", bootenv.ErrRefused, v.failure)
		case err == nil && v.installed == nil && (a.ID != approved.id || !a.Approved):
			err = fmt.Errorf("%w: the server no longer waits for that approval", bootenv.ErrRefused)
		}
		return v.installed, err
	}}
}

// deploy takes an action as far as it can go for now.
func (v *visit) deploy(wanted deployment) error {
	a := &v.record.Action
	for !a.Abandoned {
		state, settled, err := v.settle()
		switch asks := v.settings.AskSoft && wanted.Download != "forced" && !a.Approved; {
		case !settled:
			return err
		case len(wanted.Chunks) == 0:
			a.Failure = "the action has no artifact"
			fallthrough
		case a.Failure != "" || a.Done >= len(wanted.Chunks):
			return v.close()
		case wanted.Download == "skip":
			return nil
		case state.Status(v.device.Booted(state)) != bootenv.Good:
			v.note("scheduled", "waiting, since the running system is not confirmed")
			return nil
		case v.attempt.isPaused():
			return nil
		case v.isWithheld(wanted):
			v.ask(wanted)
			v.note("scheduled", "waiting for the owner's approval on the device")
			return nil
		case !a.Downloaded && (asks || wanted.Update == "skip" || wanted.MaintenanceWindow != ""):
			// The window may have closed by the end of it.
			if err := v.download(wanted); err != nil || a.Failure == "" {
				v.again = err == nil
				return err
			}
		case wanted.Update == "skip":
			// That closes a download-only action, so it is sent whatever the quota.
			return v.tellOnce(newFeedback("downloaded", "none", "downloaded and verified, and not installed"))
		case asks:
			v.ask(wanted)
			v.note("scheduled", "downloaded, and waiting for approval on the device")
			return nil
		default:
			if err := v.install(wanted.Chunks[a.Done]); err != nil {
				return err
			}
		}
	}
	return nil
}

// settle brings the action up to date with what has become of its system. settled is false while that is open.
func (v *visit) settle() (state bootenv.State, settled bool, err error) {
	a := &v.record.Action
	if state, err = v.loadJudged(); err != nil {
		return state, false, err
	}
	fate, running := a.fate(v.device, state), state.Slot(state.Active).Version
	a.Awaited = a.Awaited || fate == armed || fate == onTrial || fate == doubted
	switch {
	case a.Image == "" || a.Failure != "":
	case fate == rolledBack:
		a.Failure = a.rollbackReason(v.device, state)
	case fate == doubted:
		v.note("proceeding", a.rollbackReason(v.device, state)+
			"; nothing shows that it was at fault, so it may be tried again")
		return state, false, nil
	case fate == onTrial:
		v.note("proceeding", "version "+a.Version+" has booted, and is on trial")
		return state, false, nil
	case fate == armed:
		v.save()
		v.note("proceeding", "version "+a.Version+" is installed, and waits for its boot")
		return state, false, nil
	case !a.Awaited:
	case fate == confirmed || a.lastEnding(v.device).Event == audit.Confirm:
		a.Done, a.Awaited = a.Done+1, false
		if version.Compare(running, a.Version) < 0 {
			a.Failure = "version " + a.Version + " was confirmed, and the device has since gone back to " + running
		}
	case a.lastEnding(v.device).Event == audit.Rollback:
		// It has been forgiven, as its slot was damaged.
		a.Awaited = false
	default:
		a.Failure = "the trial of version " + a.Version + " was called off on the device"
	}
	return state, true, nil
}

// loadJudged does not let a release with evidence against it wait for retry.after. It gets no other trial, and a rollout should stop soon.
func (v *visit) loadJudged() (bootenv.State, error) {
	state, _, err := v.device.Load()
	if _, blamed := state.Doubted(v.device.Config.Retry.Rounds); err != nil || !blamed || v.record.Action.fate(v.device, state) != doubted {
		return state, err
	}
	err = v.With(func(d *device.Device) (err error) {
		if _, _, err = marks.Retry(v.Ctx, d); err == nil {
			state, _, err = d.Load()
		}
		return err
	})
	return state, err
}

// close reports the outcome. The action is forgotten only when the server no longer lists it.
func (v *visit) close() error {
	a := &v.record.Action
	details := []string{"all its components are installed", a.Warning}
	if a.Image != "" {
		details[0] = "version " + a.Version + " is installed and confirmed"
	}
	f := newFeedback("closed", "success", details...)
	v.failure = strings.ReplaceAll(a.Failure, "\n", "; ")
	if a.Failure != "" {
		f = newFeedback("closed", "failure", strings.Split(a.Failure, "\n")...)
	}
	err := v.conclude(deploymentBase, a.ID, f)
	a.Abandoned = errors.Is(err, errQuota)
	return err
}

// conclude sends a last word. A server that lists the action even so hears it again, ever less often.
func (v *visit) conclude(resource, id string, f feedback) error {
	word := resource + id + f.Execution
	if v.attempt.concluded == word && v.attempt.isPaused() {
		return nil
	}
	v.save()
	if err := v.server.tell(v.Ctx, resource, id, f); errors.Is(err, errQuota) {
		return fmt.Errorf("action %s cannot be closed, so quit it by force on the server: %w", id, err)
	} else if err != nil && !fetch.IsMissing(err) {
		return err
	}
	v.attempt.noteFault()
	if v.attempt.concluded != word {
		v.attempt.concluded, v.attempt.pause, v.attempt.pauseLeft, v.again = word, 0, 0, true
		outcome := cmp.Or(strings.TrimPrefix(f.Result.Finished, "none"), f.Execution)
		v.Logf("hawkbit: action %s: %s: %s", id, outcome, strings.Join(f.Details, "; "))
	}
	return nil
}
