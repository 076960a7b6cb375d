package health

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/base/command"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/systemd"
	"github.com/twinboot/twinboot/internal/state/config"
)

const (
	checkInterval = time.Second
	checkLimit    = 30 * time.Second
)

// A gate opens when the checks have passed without a break for the settling time.
type gate struct {
	config.Health
	excuses device.Excuses
	// judgesSystem is true if the configuration has no checks, so that all of systemd's units count.
	judgesSystem        bool
	start, passingSince time.Time
	fault               error
	// isOverdue is true if the latest look began after the timeout.
	isOverdue bool
	// hasWaited is true once an excused unit has held up the boot. jobsSince has when each job was first seen.
	hasWaited bool
	jobsSince map[string]time.Time
}

func newGate(settings config.Health) *gate {
	isDefault := len(settings.Checks)+len(settings.Units) == 0
	return &gate{Health: settings, judgesSystem: isDefault && systemd.IsRunning(), start: time.Now()}
}

// hasChecks may be false, since time alone never confirms.
func (g *gate) hasChecks() bool { return g.judgesSystem || len(g.Checks)+len(g.Units) > 0 }

// look runs the checks once, and reports whether the gate is open.
func (g *gate) look(ctx context.Context) (isOpen bool) {
	g.isOverdue = time.Since(g.start) >= g.Timeout.Duration
	if !g.observe(g.runChecks(ctx), time.Now()) {
		return false
	}
	// A unit can die and come back between two looks. Asking for that is costly, so it is done only now.
	return g.observe(g.checkRestarts(ctx, systemd.Uptime()-time.Since(g.passingSince)), time.Now())
}

func (g *gate) observe(fault error, now time.Time) (isOpen bool) {
	if fault != nil {
		g.fault, g.passingSince = fault, time.Time{}
		return false
	}
	if g.passingSince.IsZero() {
		g.passingSince = now
	}
	return now.Sub(g.passingSince) >= g.Settle.Duration
}

// isLate lets a system that is passing when time is up finish settling.
// An excused unit may have used up the time of the services behind it, so those get a little more.
func (g *gate) isLate() bool {
	isInGrace := g.hasWaited && time.Since(g.start) < g.Timeout.Duration+2*g.Settle.Duration
	return g.passingSince.IsZero() && g.isOverdue && !isInGrace
}

// lastingJobs leaves out short jobs, such as a timer's, while an excused unit keeps the boot from ever ending.
func (g *gate) lastingJobs(jobs []string, now time.Time) []string {
	since := map[string]time.Time{}
	for _, unit := range jobs {
		since[unit] = cmp.Or(g.jobsSince[unit], now)
	}
	g.jobsSince = since
	if len(without(jobs, g.excuses.Units)) == len(jobs) {
		return jobs
	}
	g.hasWaited = true
	return slices.DeleteFunc(jobs, func(unit string) bool {
		return !slices.Contains(g.excuses.Units, unit) && now.Sub(since[unit]) < g.Settle.Duration/2
	})
}

// runChecks names a check by its number, since its arguments may be secret.
func (g *gate) runChecks(ctx context.Context) error {
	for i, line := range g.Checks {
		if err := command.Run(ctx, line, checkLimit); err != nil {
			return fmt.Errorf("check %d: %w", i+1, err)
		}
	}
	for _, unit := range g.Units {
		if err := command.Run(ctx, "systemctl is-active -- "+unit, checkLimit); err != nil {
			return fmt.Errorf("unit %s: %w", unit, err)
		}
	}
	if !g.judgesSystem {
		return nil
	}
	now, err := lookAtSystem(ctx)
	if err != nil {
		return err
	}
	now.jobs = g.lastingJobs(now.jobs, time.Now())
	return now.judge(g.excuses, g.isOverdue)
}

// checkRestarts fails for a unit that counts, and that has restarted since an uptime.
func (g *gate) checkRestarts(ctx context.Context, since time.Duration) error {
	watched := g.Units
	if g.judgesSystem && !g.excuses.AllRestarts {
		units, err := systemd.List(ctx)
		if err != nil {
			return err
		}
		watched = without(units.Services, g.excuses.Units)
	}
	restarted, err := systemd.RestartedSince(ctx, since, watched)
	if len(restarted) > 0 {
		return fmt.Errorf("restarted while settling: %s", someOf(restarted))
	}
	return err
}

// reason says why the gate has not opened. Where a check of the user's has failed, systemd may know the cause.
func (g *gate) reason(ctx context.Context) string {
	reason := fmt.Sprintf("a health check failed: %v", g.fault)
	if g.judgesSystem || !systemd.IsRunning() {
		return reason
	}
	if units, _ := systemd.List(ctx); len(units.Failed) > 0 {
		reason += "; failed: " + someOf(units.Failed)
	}
	return reason
}

func without(units, excused []string) []string {
	return slices.DeleteFunc(slices.Clone(units), func(unit string) bool { return slices.Contains(excused, unit) })
}

// someOf keeps a reason short enough for the boot state.
func someOf(units []string) string { return strings.Join(units[:min(len(units), 5)], ", ") }
