// Package status reports on a device: its slots, its components, and how its root differs from the image.
package status

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/install/appctl"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/encrypted"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/unlocking"

	"github.com/twinboot/twinboot/bootenv"
)

// Status is what `twinctl status --json` prints. Fields are only ever added.
type Status struct {
	Schema     int          `json:"schema"`
	Compatible string       `json:"compatible,omitempty"`
	Booted     bootenv.Slot `json:"booted"`
	Active     bootenv.Slot `json:"active"`
	// Pending is nil when nothing is on trial.
	Pending     *bootenv.Slot               `json:"pending"`
	Tries       int                         `json:"tries"`
	Generation  uint64                      `json:"generation"`
	Slots       map[bootenv.Slot]SlotStatus `json:"slots"`
	Floor       string                      `json:"floor,omitempty"`
	LastFailure *Failure                    `json:"last_failure"`
	// ResetPending is true if the next boot destroys all user data.
	ResetPending bool `json:"reset_pending"`
	// Degraded is true if writes that should last go to memory.
	Degraded   bool              `json:"degraded"`
	Warnings   []string          `json:"warnings"`
	Components []ComponentStatus `json:"components,omitempty"`
	Conflicts  []Conflict        `json:"conflicts,omitempty"`
	// CannotUpdate has each reason why no release could be installed now, with its remedy.
	CannotUpdate []string `json:"cannot_update,omitempty"`
	// ExcusedUnits has the units of systemd that were failing when the booted release was installed.
	// The health gate does not hold them against it.
	ExcusedUnits []string `json:"excused_units,omitempty"`
	// Encryption is nil if /data is plain.
	Encryption *encrypted.Status `json:"encryption,omitempty"`
	// DeviceID is the provisioned serial number or name, if there is one.
	DeviceID string `json:"device_id,omitempty"`
	// Updates is "auto", "ask" or "off", on a device that has a server. PostponedUntil is zero unless they are postponed.
	Updates        string    `json:"updates,omitempty"`
	PostponedUntil time.Time `json:"postponed_until,omitzero"`
	// Offer is the release that waits for approval, or nil. Like Servers, it comes from the agent.
	Offer   *device.Offer   `json:"offer,omitempty"`
	Servers []device.Server `json:"servers,omitempty"`
}

// SlotStatus describes one slot.
type SlotStatus struct {
	State     bootenv.Status `json:"state"`
	Version   string         `json:"version"`
	ImageHash string         `json:"image_hash,omitempty"`
	// Device is the partition's device node, or on a disk its name.
	Device string `json:"device"`
}

// Failure is the latest rollback or fault.
type Failure struct {
	Slot    bootenv.Slot `json:"slot"`
	Version string       `json:"version"`
	Code    string       `json:"code"`
	Reason  string       `json:"reason"`
}

// Read reads the boot state. It fails rather than guess.
func Read(d *device.Device) (Status, error) {
	// Reading the components may show wear, which comes with the state's warnings.
	components := Components(d)
	state, warnings, err := d.Load()
	if err != nil {
		return Status{}, err
	}
	status := Status{
		Schema: 1, Compatible: d.Baked.Compatible, Booted: d.Booted(state), Active: state.Active,
		Tries: state.Tries, Generation: state.Generation, Slots: map[bootenv.Slot]SlotStatus{}, Floor: state.Floor,
		ResetPending: state.Reset.Underway(), Degraded: d.Boot.Degraded, Warnings: append([]string{}, slices.Concat(warnings, d.Boot.Notes, d.Config.Ignored)...),
	}
	if d.HasLostData() {
		status.Degraded, status.Warnings = true, append(status.Warnings, device.LostData+": reboot to have it repaired")
	}
	status.Components, status.Conflicts = components, Conflicts(d)
	status.ExcusedUnits, _ = d.ExcusedUnits(state, status.Booted)
	status.addAgentsNotices(d)
	status.DeviceID = d.DeviceID()
	var weaknesses []unlocking.Weakness
	status.Encryption, weaknesses = encrypted.Describe(d)
	for _, w := range weaknesses {
		status.Warnings = append(status.Warnings, w.Problem+": "+w.Remedy)
	}
	if d.ConfigErr != nil {
		status.Warnings = append(status.Warnings, "this image's configuration is not used: "+d.ConfigErr.Error())
	}
	for _, obstacle := range d.Obstacles(state) {
		status.CannotUpdate = append(status.CannotUpdate, obstacle.String())
	}
	if idle := status.Booted.Other(); d.HasLostFile(idle) {
		status.Warnings = append(status.Warnings, "the file of slot "+string(idle)+" is lost: "+device.LostFileRemedy)
	}
	if state.Pending != "" {
		status.Pending = &state.Pending
	}
	partitions := d.Baked.Partitions
	if d.IsRunning() {
		partitions = d.Boot.Devices.Partitions()
	}
	for _, slot := range []bootenv.Slot{bootenv.A, bootenv.B} {
		status.Slots[slot] = SlotStatus{state.Status(slot), state.Slot(slot).Version, state.Slot(slot).Hash, string(partitions.Slot(slot))}
	}
	if booted := status.Slots[status.Booted]; booted.Version == "" {
		system, _ := d.ForeignSystem(status.Booted)
		booted.Version = system.Version
		status.Slots[status.Booted] = booted
	}
	if f := state.LastFailure; f.Reason != "" {
		status.LastFailure = &Failure{f.Slot, f.Version, f.Code, f.Reason}
	}
	return status, nil
}

// ComponentStatus describes a file, a single slot, a handler or an application that a bundle has brought.
type ComponentStatus struct {
	// Name is like "app:web" or "file:/data/model.bin".
	Name string `json:"name"`
	// Version is the one that was installed last, and is empty if none was.
	Version string `json:"version"`
	// Unfinished is true if a later install was begun, and did not succeed.
	Unfinished bool `json:"unfinished"`
	// FailedVersion and Failure tell of the last release that failed or was rolled back.
	FailedVersion string `json:"failed_version,omitempty"`
	Failure       string `json:"failure,omitempty"`
}

// Components lists what bundles have brought besides the slots.
func Components(d *device.Device) (list []ComponentStatus) {
	ledger, _ := d.Components().Ledger()
	for _, name := range slices.Sorted(maps.Keys(ledger)) {
		r := ledger[name]
		status := ComponentStatus{Name: name, Version: r.Version, Unfinished: r.Started != ""}
		if n := len(r.Failures); n > 0 {
			status.FailedVersion, status.Failure = r.Failures[n-1].Version, r.Failures[n-1].Reason
		}
		if app, ok := strings.CutPrefix(name, manifest.ToApp+":"); ok {
			// What runs may be older, and an application is never left half written.
			if a, err := appctl.Describe(d, app); err == nil {
				status.Version, status.Unfinished = a.Version, false
			} else if wasErased(d, name) {
				status.Version, status.Unfinished = "", false
			}
		}
		list = append(list, status)
	}
	return list
}

// wasErased asks the log whether a reset has come after a component's last install, for a disk whose /data is not mounted.
func wasErased(d *device.Device, component string) bool {
	entries, _ := d.Env.ReadLog()
	for _, e := range slices.Backward(entries) {
		if e.Outcome == audit.Done && (e.Event == audit.Reset || e.Event == audit.Install && e.Component == component) {
			return e.Event == audit.Reset
		}
	}
	return false
}
