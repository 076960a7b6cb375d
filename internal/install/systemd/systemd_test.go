package systemd

import (
	"reflect"
	"testing"
	"time"
)

func TestUnitsAreSortedByWhatTheyDo(t *testing.T) {
	got := parseUnits(`-.mount             loaded active     mounted            Root Mount
● modem.service     loaded failed     failed             Modem
gone.mount          not-found failed  failed             gone.mount
pump.service        loaded activating auto-restart       Pump
valve.service       loaded activating auto-restart-queued start Valve
slow.service        loaded activating start        start Has failed before
ssh.service         loaded active     running            SSH
multi-user.target   loaded inactive   dead         start Multi-User System
`)
	want := Units{
		Failed: []string{"modem.service", "gone.mount"}, Restarting: []string{"pump.service", "valve.service"},
		Starting: []string{"slow.service"}, Services: []string{"pump.service", "valve.service", "slow.service", "ssh.service"},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestChangesAreReadInAnyOrder(t *testing.T) {
	got := parseChanges("NRestarts=3\nExecMainStartTimestampMonotonic=9000000000\nId=a.service\n\nId=b.mount\nStateChangeTimestampMonotonic=1000\n")
	want := []change{{unit: "a.service", restarts: 3, started: 9000 * time.Second}, {unit: "b.mount", at: time.Millisecond}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestRareCrashesAreNoExcuse(t *testing.T) {
	const day = 24 * time.Hour
	for c, want := range map[change]bool{
		{restarts: 3, started: 90 * day}:              false,
		{restarts: 3, started: 5 * time.Minute}:       true,
		{restarts: 3, started: time.Minute}:           false,
		{restarts: 1, started: 100*day - time.Minute}: true,
		{started: 100*day - time.Minute}:              false,
	} {
		if got := c.hasTroubleStayingUp(100 * day); got != want {
			t.Errorf("%+v: got %t", c, got)
		}
	}
}
