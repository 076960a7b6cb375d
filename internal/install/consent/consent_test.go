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

func TestAPostponementEndsOnADeviceWhoseClockStartsAgainEachDay(t *testing.T) {
	start := time.Unix(0, 0)
	c := Choice{PostponedAt: start, Counted: start, Until: start.Add(24 * time.Hour)}
	for day, want := range []time.Duration{16 * time.Hour, 8 * time.Hour, 0} {
		for hour := range 8 {
			c.count(start.Add(time.Duration(hour+1)*time.Hour-time.Duration(day)), time.Hour)
		}
		if got := c.leftAt(start, 0); got != want {
			t.Errorf("after day %d: %v is left, want %v", day, got, want)
		}
	}
}
