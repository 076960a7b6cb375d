package bare

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/agent/stick"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/slotwriter"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/exitcode"
	"github.com/twinboot/twinboot/internal/state/trailer"
)

// stickPatience is how long each boot looks for a stick, before the slots get another try.
const stickPatience = 20 * time.Second

type recovery struct {
	*device.Device
	*console
}

// Recover installs the newest bundle that the device accepts from a USB stick. It leaves /data alone.
func Recover(ctx context.Context) error {
	if err := checkInInitramfs(); err != nil {
		return err
	}
	d, err := device.Open(device.Options{Program: "recovery"})
	if err != nil {
		return err
	}
	defer d.Close()
	// Their programs are in the root.
	d.Config.Hooks = config.Hooks{}
	r := recovery{d, openConsole()}
	r.say("recovery: plug in a USB stick with a release for %s", d.Baked.Compatible)
	var seen []string
	for start := time.Now(); time.Since(start) < stickPatience; time.Sleep(time.Second) {
		for _, s := range stick.Scan(d.Boot.Devices.Nodes()) {
			if !slices.Contains(seen, s.ID) && r.useStick(ctx, s) {
				return nil
			}
			seen = append(seen, s.ID)
		}
	}
	return nil
}

func (r recovery) useStick(ctx context.Context, s stick.Stick) (isInstalled bool) {
	bundles, unmount := stick.FindOn(s, func(err error) { r.say("recovery: %v", err) })
	defer unmount()
	var failedBefore []string
	for _, b := range bundles {
		err := r.install(ctx, b.Path, false)
		if err == nil {
			return true
		}
		if errors.Is(err, exitcode.ErrFailedBefore) {
			failedBefore = append(failedBefore, b.Path)
		}
	}
	// A release that has failed before is still better than none.
	for _, path := range failedBefore {
		if err := r.install(ctx, path, true); err == nil {
			return true
		}
	}
	r.say("recovery: nothing to install on %s", s.Volumes[0])
	return false
}

// install spares the active slot, whose fault may pass, unless the other cannot be written.
func (r recovery) install(ctx context.Context, path string, force bool) error {
	state, _, err := r.Env.Load()
	spared := state.Active
	var assumed *bootenv.State
	if err != nil {
		spared = slotToSpare(r.ReadTrailer(bootenv.A), r.ReadTrailer(bootenv.B))
		assumed = r.assume(state, spared, err)
	}
	installed, installErr := r.installBeside(ctx, path, spared, assumed, force)
	if errors.Is(installErr, slotwriter.ErrWorn) {
		r.say("recovery: slot %s: %v", spared.Other(), installErr)
		installed, installErr = r.installBeside(ctx, path, spared.Other(), r.assume(state, spared.Other(), err), force)
	}
	if installErr != nil {
		r.say("recovery: %s: %v", stick.SourceName(path), installErr)
		return installErr
	}
	r.say("recovery: installed %s in slot %s", installed.Version, installed.Slot)
	return nil
}

func (r recovery) installBeside(ctx context.Context, path string, spared bootenv.Slot, assumed *bootenv.State, force bool) (installer.Installed, error) {
	file, err := os.Open(path)
	if err != nil {
		return installer.Installed{}, err
	}
	defer file.Close()
	r.Boot.Slot = spared
	return installer.From(ctx, r.Device, file, installer.InstallOptions{
		Source: stick.SourceName(path), AllowDowngrade: true, Force: force, SystemOnly: true, Assumed: assumed,
		Progress: func(p device.Progress) { r.showProgress(p.Phase, p.Done, p.Total) },
	})
}

// slotToSpare is the one that was installed last. After a cut it is the same again, so that the work goes on in the other.
func slotToSpare(a, b trailer.Trailer) bootenv.Slot {
	sparesB := b.Generation > a.Generation
	switch {
	case (a.Head == nil) != (b.Head == nil):
		sparesB = b.Head != nil
	case a.Head == nil:
		sparesB = b.Generation < a.Generation
	}
	if sparesB {
		return bootenv.B
	}
	return bootenv.A
}

// assume returns a state in which only one slot counts. Its floor is the highest that the stored state or a trailer still knows.
// That slot's image is left unknown, so that init keeps every layer on /data.
func (r recovery) assume(stored bootenv.State, active bootenv.Slot, loadErr error) *bootenv.State {
	state := bootenv.Factory(active, bootenv.Image{}).RaiseFloor(stored.Floor)
	state.Generation, state.Failed, state.Reset = stored.Generation, stored.Failed, stored.Reset
	for _, slot := range []bootenv.Slot{bootenv.A, bootenv.B} {
		t := r.ReadTrailer(slot)
		state = state.RaiseFloor(t.Floor)
		state.Generation = max(state.Generation, t.Generation)
		// Without a state, any release may have been confirmed.
		if head, _ := t.Manifest(); head != nil && loadErr != nil {
			state = state.RaiseFloor(head.Floor)
		}
	}
	// A copy of the state that comes back to life must not overtake this one.
	if loadErr != nil {
		state.Generation += 1000
	}
	return &state
}
