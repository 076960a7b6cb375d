package update

import (
	"context"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/doctor"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/overlay"
)

// Status is what `twinctl status --json` prints.
type Status struct {
	// Schema is 1.
	Schema     int    `json:"schema"`
	Compatible string `json:"compatible,omitempty"`
	// Booted is the slot that runs, and Active the slot that boots when nothing is on trial.
	Booted bootenv.Slot `json:"booted"`
	Active bootenv.Slot `json:"active"`
	// Pending is nil when nothing is on trial.
	Pending *bootenv.Slot `json:"pending"`
	// Tries is how many more boots the trial gets.
	Tries int `json:"tries"`
	// Generation counts the writes of the boot state.
	Generation uint64                      `json:"generation"`
	Slots      map[bootenv.Slot]SlotStatus `json:"slots"`
	// Floor is the oldest version that may be installed.
	Floor string `json:"floor,omitempty"`
	// LastFailure is nil if nothing has failed.
	LastFailure *Failure `json:"last_failure"`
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
	// Encryption is nil if /data is plain. Warnings has the ways in which it is weaker than it looks.
	Encryption *Encryption `json:"encryption,omitempty"`
	// DeviceID is the provisioned serial number or name, if there is one.
	DeviceID string `json:"device_id,omitempty"`
	// Updates is "auto", "ask" or "off", on a device that has a server. PostponedUntil is zero unless they are postponed.
	Updates        string    `json:"updates,omitempty"`
	PostponedUntil time.Time `json:"postponed_until,omitzero"`
	// Offer is the release that waits for approval, or nil. Like Servers, it comes from the agent.
	Offer   *Offer   `json:"offer,omitempty"`
	Servers []Server `json:"servers,omitempty"`
}

// Server is how the agent has fared with one server, since it started.
type Server struct {
	// Role is "channel", "hawkbit" or "reports".
	Role string `json:"role"`
	URL  string `json:"url"`
	// LastReached is zero if it never was.
	LastReached time.Time `json:"last_reached,omitzero"`
	// Error is why the latest attempt has failed, if it has.
	Error string `json:"error,omitempty"`
}

// Encryption says how /data is protected.
type Encryption struct {
	// Method is "tpm2" or "helper".
	Method string `json:"method"`
	Cipher string `json:"cipher"`
	// Locked is why /data cannot be opened, and empty if nothing is known to be in the way.
	Locked string `json:"locked,omitempty"`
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
	// Code is one of the words that docs/boot-contract.md lists.
	Code   string `json:"code"`
	Reason string `json:"reason"`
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

// Conflict is a place where the device and a release disagree.
type Conflict struct {
	Path string `json:"path"`
	// Shows is "device" or "release".
	Shows  string `json:"shows"`
	Reason string `json:"reason"`
	// Kept is where the device's version is, if it does not show and could be saved.
	Kept string `json:"kept,omitempty"`
	// Folder holds the conflict. Deleting the folder settles the conflict.
	Folder string `json:"folder"`
}

// String is the line that `twinctl status` prints.
func (c Conflict) String() string { return status.Conflict(c).String() }

// LogEntry is one event of the audit log.
type LogEntry struct {
	Sequence uint64 `json:"sequence"`
	// Time is what the device's clock said, right or not.
	Time time.Time `json:"time"`
	// Event and Outcome are words that docs/agent.md lists.
	Event   string `json:"event"`
	Outcome string `json:"outcome"`
	// By is the program that did it.
	By         string `json:"by"`
	Slot       string `json:"slot,omitempty"`
	Component  string `json:"component,omitempty"`
	Version    string `json:"version,omitempty"`
	Source     string `json:"source,omitempty"`
	BundleHash string `json:"bundle_hash,omitempty"`
	ImageHash  string `json:"image_hash,omitempty"`
	Key        string `json:"key,omitempty"`
	Reason     string `json:"reason,omitempty"`
	// Code names a kind of failure that programs act on.
	Code string `json:"code,omitempty"`
}

// Finding is the result of one of Diagnose's checks.
type Finding struct {
	// Area is "configuration", "partitions", "state", "keys", "kernel", "watchdog", "data", "contract", "updates" or "slots".
	Area string `json:"area"`
	// Level is "ok", "warning", "fault", or "skipped" for what only a running device can tell.
	Level   string `json:"level"`
	Message string `json:"message"`
	// Remedy is set for a warning and a fault.
	Remedy string `json:"remedy,omitempty"`
}

// Status reads the boot state. It fails rather than guess.
func (d *Device) Status() (Status, error) {
	s, err := status.Read(d.inner)
	return publicStatus(s), err
}

// Changes lists what the running system's layers change or hide of its image.
func (d *Device) Changes() ([]overlay.Change, error) { return status.Changes(d.inner) }

// Log returns the audit log, oldest first.
func (d *Device) Log() ([]LogEntry, error) {
	entries, err := d.inner.Env.ReadLog()
	return convert(entries, func(e audit.Entry) LogEntry { return LogEntry(e) }), err
}

// Diagnose checks a device's set-up, and changes nothing. A device that cannot be opened is a finding too.
// Of a disk, it reads the slots whole.
func Diagnose(options Options) []Finding {
	findings := doctor.Diagnose(context.Background(), device.Options(options), false)
	return convert(findings, func(f doctor.Finding) Finding { return Finding(f) })
}
