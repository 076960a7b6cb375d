package vm

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/rig"
)

func wantWarning(t *testing.T, d *rig.Device, text string) {
	t.Helper()
	warnings := d.Status().Warnings
	if !slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, text) }) {
		t.Fatalf("no warning says %q: %q", text, warnings)
	}
}

func TestLostStateIsRebuiltFromTheSlots(t *testing.T) {
	d := direct(t, rig.Setup{})
	d.Release("1.1")
	d.Offline("install", "media/1.1.twb")
	lose := func() { d.Overwrite("twinboot-env", 0, bytes.Repeat([]byte{0xff}, 1<<20)) }
	lose()
	d.Boot()
	d.WantStatus("booted=B A=good:1.0 B=pending:1.1 tries=2")
	d.WantFailure("1.0", "state-lost", "rebuilt")

	lose()
	d.WantExit("twinctl status", 1, "no valid boot state")
	d.WantExit("twinctl mark-good", 1, "no valid boot state")

	// A slot that would mount, but is not whole, does not boot.
	d.PowerOff()
	d.Overwrite("twinboot-b", 9<<20, []byte("changed"))
	d.Boot()
	d.WantStatus("booted=A A=good:1.0 B=empty:")
}

func TestWriteProtectedDiskGetsNoTrial(t *testing.T) {
	d := direct(t, rig.Setup{})
	d.Release("1.1")
	d.Offline("install", "media/1.1.twb")
	d.ReadOnly = true
	d.Boot()
	d.WantStatus("booted=A A=good:1.0 B=pending:1.1 tries=3 degraded")
	wantWarning(t, d, "is not tried")
	d.Run("touch /etc/file /var/file")
}
