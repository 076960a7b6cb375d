package device

import (
	"context"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/install/systemd"
	"github.com/twinboot/twinboot/internal/state/envpart"
)

// Excuses says which units of systemd are no evidence against a release, because the device had them failing before.
type Excuses struct {
	// Image is the hash of the release's image.
	Image string   `json:"image"`
	Units []string `json:"units"`
	// AllRestarts is true if an earlier twinctl has installed the release, and noted no units. Its own health
	// gate saw no restarts, so the device may have been living with a unit that keeps restarting.
	AllRestarts bool `json:"-"`
}

// NoteFailingUnits records the units that are failing now, as the excuses of an image that is being installed.
func (d *Device) NoteFailingUnits(ctx context.Context, image string) error {
	if !d.IsRunning() || !systemd.IsRunning() {
		return nil
	}
	if health := d.Config.Health; len(health.Checks)+len(health.Units) == 0 {
		// A stick that is in at power-on is installed before a unit that waits for the network has failed.
		systemd.AwaitStartUp(ctx, health.Timeout.Duration)
	}
	units, err := systemd.Failing(ctx)
	if err != nil {
		return err
	}
	// The record has one sector. A system with more failing units than fit is beyond excuse.
	const room = 3500
	excuses, used := Excuses{Image: image}, 0
	for _, unit := range units {
		used += len(unit) + 16
		if used <= room {
			excuses.Units = append(excuses.Units, unit)
		}
	}
	return d.Env.Write(envpart.FailingUnits, excuses)
}

// ExcusedUnits returns the units that were failing when the release in a slot was installed.
func (d *Device) ExcusedUnits(state bootenv.State, slot bootenv.Slot) (units []string, isKnown bool) {
	var noted Excuses
	if d.Env.Read(envpart.FailingUnits, &noted) != nil || noted.Image == "" || noted.Image != state.Slot(slot).Hash {
		return nil, false
	}
	return noted.Units, true
}

// Excuses returns those of the booted release.
func (d *Device) Excuses(state bootenv.State) Excuses {
	booted := d.Booted(state)
	units, isKnown := d.ExcusedUnits(state, booted)
	if isKnown || state.Status(booted.Other()) == bootenv.Empty {
		return Excuses{Units: units}
	}
	// The installers that lift the idle slot's mark are the ones that note failing units. If the previous
	// release has those, this one was installed from outside, or under no systemd.
	previous, _ := d.ReadTrailer(booted.Other()).Manifest()
	wouldHaveNoted := previous != nil && previous.Root().Contents != nil && previous.Root().Contents.LiftsReadOnly
	return Excuses{AllRestarts: !wouldHaveNoted}
}
