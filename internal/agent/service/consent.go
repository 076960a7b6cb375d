package service

import (
	"errors"
	"fmt"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/install/consent"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
)

var errWithheld = fmt.Errorf("%w: the owner wants the update to wait", bootenv.ErrBusy)

// Consent reads the owner's choice.
func (a *Agent) Consent() (c consent.Choice, err error) {
	err = a.Reading(func(d *device.Device) error { c = consent.InForce(d); return nil })
	return c, err
}

// Postpone is `twinctl postpone`.
func (a *Agent) Postpone(duration string) error {
	return a.choose(func(d *device.Device) error { return consent.Postpone(d, duration) })
}

// SetUpdates is `twinctl updates`.
func (a *Agent) SetUpdates(updates string) error {
	err := a.choose(func(d *device.Device) error { return consent.SetUpdates(d, updates) })
	if choice, _ := a.Consent(); err == nil && choice.Updates == consent.Off {
		a.SetOffer(Channel, nil)
	}
	return err
}

// choose stops a download that the owner no longer wants, and has the servers looked at again.
func (a *Agent) choose(change func(*device.Device) error) error {
	if err := a.With(change); errors.Is(err, consent.ErrUnknown) {
		return fmt.Errorf("%w: %w", ErrBadRequest, err)
	} else if err != nil {
		return err
	}
	choice, err := a.Consent()
	if running := a.currentClaim(); running != nil && running.origin == Polled && choice.Withholds() {
		running.stop(errWithheld)
	}
	a.ChannelAlarm.Ring()
	a.FleetAlarm.Ring()
	return err
}

// noteRequest is for an install that someone has asked for, whose reboot an earlier postponement does not hold back.
func (a *Agent) noteRequest(at time.Time, installed *installer.Installed) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if installed != nil && installed.Slot != "" {
		a.requested = at.Round(0)
	}
}

// CountPostponement returns when the agent ends.
func (a *Agent) CountPostponement() {
	const step = 30 * time.Minute
	for a.Sleep(step) {
		_ = a.Reading(func(d *device.Device) error { return consent.Count(d, step) })
	}
}

func (a *Agent) isRebootPostponed(d *device.Device) bool {
	choice := consent.InForce(d)
	a.mu.Lock()
	defer a.mu.Unlock()
	return choice.Left() > 0 && choice.PostponedAt.After(a.requested)
}
