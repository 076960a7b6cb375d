package health

import (
	"context"
	"fmt"

	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/systemd"
)

// A system is one look at systemd.
type system struct {
	state string
	systemd.Units
	// jobs has the units that a system that is still starting waits for.
	jobs []string
}

func lookAtSystem(ctx context.Context) (s system, err error) {
	if s.state, err = systemd.State(ctx); err != nil {
		return s, err
	}
	if s.Units, err = systemd.List(ctx); err == nil && systemd.IsStarting(s.state) {
		s.jobs, err = systemd.RunningJobs(ctx)
	}
	return s, err
}

// judge returns why the system is not healthy, or nil. isOverdue is true once the gate's time is up.
func (s system) judge(excuses device.Excuses, isOverdue bool) error {
	failed, restarting := without(s.Failed, excuses.Units), without(s.Restarting, excuses.Units)
	switch jobs := without(s.jobs, excuses.Units); {
	case len(failed) > 0:
		return fmt.Errorf("systemd is %s; failed: %s", s.state, someOf(failed))
	case len(restarting) > 0 && !excuses.AllRestarts:
		return fmt.Errorf("waiting to restart: %s", someOf(restarting))
	case len(jobs) > 0:
		return fmt.Errorf("systemd is %s, and waits for %s", s.state, someOf(jobs))
	case s.state == "running" || s.state == "degraded":
		return nil
	case len(s.jobs) > 0 && isOverdue:
		// It waits only for excused units. Until now those might have ended, and let the services behind them start.
		return nil
	case len(s.jobs) > 0:
		return fmt.Errorf("systemd is %s, and waits for %s", s.state, someOf(s.jobs))
	}
	return fmt.Errorf("systemd is %s", s.state)
}
