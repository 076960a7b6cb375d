// Package health confirms a trial once its checks pass, reboots one that fails them, and retries one that only had bad luck.
package health

import (
	"context"
	"errors"
	"time"

	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/marks"
)

// AwaitConfirmation returns once the booted slot is no longer on trial, and reports whether it was.
// No install could run before.
func AwaitConfirmation(a *service.Agent) (wasOnTrial bool) {
	_ = a.With(func(d *device.Device) error { marks.CatchUp(a.Ctx, d); return nil })
	g := newGate(a.Conf.Health)
	if !g.hasChecks() {
		a.Logf("there are no health checks and no systemd, " +
			"so a start-up script or the application must run `twinctl mark-good` to confirm an update")
	}
	for first := true; first || a.Sleep(checkInterval); first = false {
		onTrial := false
		err := a.Reading(func(d *device.Device) error {
			state, _, err := d.Load()
			onTrial = state.Pending == d.Booted(state)
			if err == nil && onTrial && !wasOnTrial {
				g.excuses, wasOnTrial = d.Excuses(state), true
			}
			return err
		})
		switch {
		case err != nil:
		case !onTrial:
			return wasOnTrial
		case !g.hasChecks():
		case g.look(a.Ctx) && confirm(a, g):
			a.Logf("the checks have passed for %v: confirmed", g.Settle)
		case g.isLate() && a.Ctx.Err() == nil:
			giveUp(a, g.reason(a.Ctx))
			return false
		}
	}
	return false
}

// confirm takes a refusal, such as a hook's, for a check that has failed.
func confirm(a *service.Agent, g *gate) (isConfirmed bool) {
	err := a.With(func(d *device.Device) error {
		_, err := marks.Good(a.Ctx, d, "booted")
		return err
	})
	g.observe(err, time.Now())
	return err == nil
}

// giveUp runs no hook, so nothing can keep the device from its rollback.
func giveUp(a *service.Agent, reason string) {
	a.Logf("%s", reason)
	if err := a.With(func(d *device.Device) error { return marks.RecordUnhealthy(d, reason) }); err != nil {
		a.Logf("cannot record that: %v", err)
	}
	a.Reboot()
}

// Await judges the running system as the agent would judge a trial, and changes nothing.
// It returns the reason if the system is not healthy in time. hasChecks is false if there is nothing to judge by.
func Await(ctx context.Context, d *device.Device, takesExcuses bool) (hasChecks bool, _ error) {
	state, _, err := d.Load()
	if err != nil {
		return false, err
	}
	g := newGate(d.Config.Health)
	if takesExcuses {
		g.excuses = d.Excuses(state)
	}
	for g.hasChecks() && !g.look(ctx) {
		if g.isLate() {
			return true, errors.New(g.reason(ctx))
		}
		select {
		case <-ctx.Done():
			return true, context.Cause(ctx)
		case <-time.After(checkInterval):
		}
	}
	return g.hasChecks(), nil
}
