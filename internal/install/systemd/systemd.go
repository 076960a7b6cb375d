// Package systemd asks the running systemd which of its units are in trouble.
// It goes through systemctl, which works without a system bus, and on every version.
package systemd

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// IsRunning reports whether systemd is this system's init.
func IsRunning() bool {
	_, err := os.Stat("/run/systemd/system")
	return err == nil
}

// Uptime is the clock by which systemd stamps its units.
func Uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return time.Duration(now.Nano())
}

func systemctl(ctx context.Context, args ...string) (string, error) {
	const limit = 30 * time.Second
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	cmd := exec.CommandContext(ctx, "systemctl", args...)
	cmd.Env = append(os.Environ(), "SYSTEMD_COLORS=0")
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("systemctl %s: %w", args[0], err)
	}
	return string(out), err
}

// State is what systemd says of the whole system, such as "starting", "running" or "degraded".
func State(ctx context.Context) (string, error) {
	// The exit code is 0 only for "running".
	out, err := systemctl(ctx, "is-system-running")
	if state := strings.TrimSpace(out); state != "" {
		return state, nil
	}
	return "", err
}

// Units sorts the units by what they are doing.
type Units struct {
	Failed []string
	// Restarting wait for systemd to start them again, and Starting have not finished their start.
	Restarting, Starting []string
	// Services has every service that is active, or on its way there.
	Services []string
}

// List returns the units that are active, have failed, or have a job.
func List(ctx context.Context) (Units, error) {
	table, err := systemctl(ctx, "list-units", "--plain", "--no-legend", "--full")
	return parseUnits(table), err
}

func parseUnits(table string) (units Units) {
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		// Some versions put a bullet before a unit that has failed.
		if len(fields) > 0 && !strings.Contains(fields[0], ".") {
			fields = fields[1:]
		}
		if len(fields) < 4 {
			continue
		}
		name, active, sub := fields[0], fields[2], fields[3]
		switch {
		case active == "failed":
			units.Failed = append(units.Failed, name)
			continue
		case strings.HasPrefix(sub, "auto-restart"):
			units.Restarting = append(units.Restarting, name)
		case active == "activating":
			units.Starting = append(units.Starting, name)
		}
		if strings.HasSuffix(name, ".service") {
			units.Services = append(units.Services, name)
		}
	}
	return units
}

// RunningJobs returns the units whose jobs systemd is waiting for. Other jobs only wait for these.
func RunningJobs(ctx context.Context) (units []string, _ error) {
	table, err := systemctl(ctx, "list-jobs", "--no-legend", "--full")
	for line := range strings.Lines(table) {
		if fields := strings.Fields(line); len(fields) == 4 && fields[3] == "running" {
			units = append(units, fields[1])
		}
	}
	return units, err
}

// A change is the latest change of a unit's state.
type change struct {
	unit     string
	at       time.Duration
	restarts int
	// started is when the unit's main process was last started.
	started time.Duration
}

func lastChanges(ctx context.Context, units []string) ([]change, error) {
	if len(units) == 0 {
		return nil, nil
	}
	const properties = "--property=Id,NRestarts,StateChangeTimestampMonotonic,ExecMainStartTimestampMonotonic"
	out, err := systemctl(ctx, append([]string{"show", properties, "--"}, units...)...)
	return parseChanges(out), err
}

func parseChanges(out string) (changes []change) {
	for block := range strings.SplitSeq(out, "\n\n") {
		var c change
		for line := range strings.Lines(block) {
			key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
			number, _ := strconv.ParseInt(value, 10, 64)
			switch key {
			case "Id":
				c.unit = value
			case "NRestarts":
				c.restarts = int(number)
			case "StateChangeTimestampMonotonic":
				c.at = time.Duration(number) * time.Microsecond
			case "ExecMainStartTimestampMonotonic":
				c.started = time.Duration(number) * time.Microsecond
			}
		}
		changes = append(changes, c)
	}
	return changes
}

// RestartedSince returns those of the units that systemd has started again by itself since an Uptime.
func RestartedSince(ctx context.Context, since time.Duration, units []string) (restarted []string, _ error) {
	changes, err := lastChanges(ctx, units)
	for _, c := range changes {
		if c.restarts > 0 && c.started > since {
			restarted = append(restarted, c.unit)
		}
	}
	return restarted, err
}

// IsStarting reports whether a State is that of a boot that has not ended.
func IsStarting(state string) bool { return state == "initializing" || state == "starting" }

// AwaitStartUp returns once the boot has ended, or has taken as long as limit.
// It returns at once if the boot is waiting for this very process.
func AwaitStartUp(ctx context.Context, limit time.Duration) {
	groups, _ := os.ReadFile("/proc/self/cgroup")
	isOwn := func(unit string) bool { return strings.Contains(string(groups), "/"+unit+"\n") }
	for Uptime() < limit {
		state, _ := State(ctx)
		jobs, _ := RunningJobs(ctx)
		if !IsStarting(state) || slices.ContainsFunc(jobs, isOwn) {
			return
		}
		time.Sleep(time.Second)
	}
}

// A unit that keeps dying may be up just now. And one that is starting may be so only because the boot is young.
const recently, stuckAfter = 10 * time.Minute, 2 * time.Minute

func (c change) hasTroubleStayingUp(uptime time.Duration) bool {
	keepsDying := c.restarts > 0 && uptime-c.started < recently
	// A unit that needed many starts to come up late in this boot would need them in a trial too.
	// The count is for the whole boot, so a few crashes over many days must not pass for that.
	cameUpLate := c.restarts >= 3 && c.started > stuckAfter && c.started < time.Duration(c.restarts)*recently
	return keepsDying || cameUpLate
}

// Failing returns the units that have failed, keep restarting, or are stuck in their start. It returns what it could
// find out, even with an error.
func Failing(ctx context.Context) ([]string, error) {
	units, err := List(ctx)
	if err != nil {
		return nil, err
	}
	failing, uptime := slices.Concat(units.Failed, units.Restarting), Uptime()
	changes, err := lastChanges(ctx, slices.Concat(units.Services, units.Starting))
	for _, c := range changes {
		isStuck := slices.Contains(units.Starting, c.unit) && uptime-c.at > stuckAfter
		if isStuck || c.hasTroubleStayingUp(uptime) {
			failing = append(failing, c.unit)
		}
	}
	if state, _ := State(ctx); IsStarting(state) && uptime > stuckAfter {
		// A device that is missing has a job, and yet is not starting.
		jobs, _ := RunningJobs(ctx)
		failing = append(failing, slices.DeleteFunc(jobs, func(unit string) bool { return !strings.HasSuffix(unit, ".device") })...)
	}
	return slices.Compact(slices.Sorted(slices.Values(failing))), err
}
