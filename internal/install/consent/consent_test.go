package consent

import (
	"testing"
	"time"
)

func TestAClockThatGoesBackDoesNotProlongAPostponement(t *testing.T) {
	start := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	c := Choice{PostponedAt: start, Until: start.Add(3 * time.Hour)}
	for _, step := range []struct {
		now          time.Time
		uptime, want time.Duration
	}{
		{start.Add(time.Hour), 100 * time.Hour, 2 * time.Hour},
		{start.Add(4 * time.Hour), 0, 0},
		{time.Unix(0, 0), time.Hour, 2 * time.Hour},
		{time.Unix(0, 0), 4 * time.Hour, 0},
	} {
		if got := c.leftAt(step.now, step.uptime); got != step.want {
			t.Errorf("%+v: got %v", step, got)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{"0": 0, "90m": 90 * time.Minute, " 3 D ": 72 * time.Hour, "2w": 336 * time.Hour} {
		if got, err := parseDuration(text); got != want || err != nil {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "3", "-1h", "d", "4095w", "tomorrow"} {
		if got, err := parseDuration(text); err == nil {
			t.Errorf("%q is taken for %v", text, got)
		}
	}
}
