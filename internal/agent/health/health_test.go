package health

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/systemd"
	"github.com/twinboot/twinboot/internal/state/config"
)

func TestGateNeedsAnUnbrokenRun(t *testing.T) {
	g, start := gate{Health: config.Health{Settle: config.Duration{Duration: 3 * time.Second}}}, time.Now()
	got := ""
	for second, result := range "++-+++-++++" {
		var fault error
		if result == '-' {
			fault = errors.New("down")
		}
		got += map[bool]string{true: "!", false: "."}[g.observe(fault, start.Add(time.Duration(second)*time.Second))]
	}
	if got != "..........!" {
		t.Errorf("the gate opened at %s", got)
	}
}

func TestWhatCountsAgainstARelease(t *testing.T) {
	modem, both := []string{"modem.service"}, []string{"modem.service", "pump.service"}
	excused, unknown := device.Excuses{Units: modem}, device.Excuses{AllRestarts: true}
	for name, c := range map[string]struct {
		system
		excuses device.Excuses
		want    string
	}{
		"all is well":           {system{state: "running"}, device.Excuses{}, "<nil>"},
		"a new failure":         {system{"degraded", systemd.Units{Failed: both}, nil}, excused, "systemd is degraded; failed: pump.service"},
		"an old failure":        {system{"degraded", systemd.Units{Failed: modem}, nil}, excused, "<nil>"},
		"a new loop":            {system{"running", systemd.Units{Restarting: both}, nil}, excused, "waiting to restart: pump.service"},
		"an old loop":           {system{"running", systemd.Units{Restarting: modem}, nil}, excused, "<nil>"},
		"a loop of unknown age": {system{"running", systemd.Units{Restarting: modem}, nil}, unknown, "<nil>"},
		"a failure of that age": {system{"degraded", systemd.Units{Failed: modem}, nil}, unknown, "systemd is degraded; failed: modem.service"},
		"a new job":             {system{state: "starting", jobs: both}, excused, "systemd is starting, and waits for pump.service"},
		"an old job":            {system{state: "starting", jobs: modem}, excused, "<nil>"},
		"between two jobs":      {system{state: "starting"}, excused, "systemd is starting"},
		"the emergency shell":   {system{"maintenance", systemd.Units{Failed: modem}, nil}, excused, "systemd is maintenance"},
	} {
		if got := fmt.Sprint(c.judge(c.excuses, true)); got != c.want {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

// The services behind an excused unit have not been seen to run until that unit has ended.
func TestAnExcusedJobIsWaitedForUntilTimeIsUp(t *testing.T) {
	online := []string{"wait-online.service"}
	err := system{state: "starting", jobs: online}.judge(device.Excuses{Units: online}, false)
	if fmt.Sprint(err) != "systemd is starting, and waits for wait-online.service" {
		t.Errorf("got %v", err)
	}
}

func TestShortJobsDoNotCountBesideAStuckExcusedOne(t *testing.T) {
	g, start := newGate(config.Default().Health), time.Now().Add(-time.Hour)
	g.excuses.Units = []string{"modem"}
	for _, look := range []struct {
		second     time.Duration
		jobs, want string
	}{
		{0, "pump", "[pump]"}, {1, "modem timer", "[modem]"}, {2, "modem", "[modem]"},
		{60, "modem timer pump", "[modem]"}, {80, "modem pump", "[modem pump]"},
	} {
		if got := fmt.Sprint(g.lastingJobs(strings.Fields(look.jobs), start.Add(look.second*time.Second))); got != look.want {
			t.Errorf("at %d s: got %s", look.second, got)
		}
	}
	g.isOverdue, g.start = true, time.Now().Add(-g.Timeout.Duration)
	if g.isLate() {
		t.Error("the services behind the excused unit get no time")
	}
	g.start = start
	if !g.isLate() {
		t.Error("the grace never ends")
	}
}
