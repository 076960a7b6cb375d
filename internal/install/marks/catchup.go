package marks

import (
	"context"
	"slices"

	"github.com/twinboot/twinboot/internal/install/appctl"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/factory"

	"github.com/twinboot/twinboot/internal/state/audit"
)

// CatchUp runs the hooks for a rollback or a reset that this boot has completed, undoes
// an application's activation that was cut short, and gives a new /data the factory's applications.
// The audit log tells which have run already, so it may be called at any time.
func CatchUp(ctx context.Context, d *device.Device) {
	appctl.Recover(ctx, d)
	factory.Restore(ctx, d)
	hooks := map[string]string{audit.Rollback: "after_rollback", audit.Reset: "after_reset"}
	if !d.IsRunning() || len(d.Config.Hooks.AfterRollback)+len(d.Config.Hooks.AfterReset) == 0 {
		return
	}
	unlock, err := d.Env.LockHooks()
	if err != nil {
		return
	}
	defer unlock()
	entries, _ := d.Env.ReadLog()
	handled := map[string]bool{}
	for _, e := range slices.Backward(entries) {
		name := hooks[e.Event]
		switch {
		case e.Component != "":
		case e.Event == audit.Arm:
			// A rollback before that is history. A reset may have come with the trial.
			handled["after_rollback"] = true
		case e.Event == audit.Hook && e.Outcome == audit.Done:
			handled[e.Reason] = true
		case name == "" || handled[name] || e.Outcome != audit.Done || len(d.Config.Hooks.Named(name)) == 0:
		case e.Slot != string(d.Boot.Slot):
			handled[name] = true
			// Logged first, or a hook that reboots would run at every boot.
			ran := e
			ran.Event, ran.Reason = audit.Hook, name
			if d.Env.Log(ran) {
				_ = d.RunHook(ctx, name, e)
			}
		}
	}
}
