// Package report posts each outcome to a URL. The audit log is its outbox, so none is lost to a reboot or an outage.
package report

import (
	"cmp"
	"fmt"
	"net/http"
	"runtime/debug"
	"slices"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/envpart"
)

// lookEvery is for what other programs do. A look sends nothing unless there is news.
const lookEvery = 15 * time.Minute

// A message is what is posted. Fields are only ever added.
type message struct {
	Schema    int    `json:"schema"`
	MachineID string `json:"machine_id"`
	// DeviceID is the provisioned serial number or name, if there is one.
	DeviceID string `json:"device_id,omitempty"`
	Channel  string `json:"channel"`
	// Entry is nil if the state has changed without one, as when a power cut took it.
	Entry  *audit.Entry  `json:"entry"`
	Status status.Status `json:"status"`
}

// A cursor is what the server has taken.
type cursor struct {
	Sequence uint64 `json:"sequence"`
	// Standing changes with each confirmation and each rollback, and when the device stops or starts taking updates.
	Standing string `json:"standing"`
	// MachineID stands in while the system has none, as when /data is damaged.
	MachineID string `json:"machine_id"`
}

type reporter struct {
	*service.Agent
	// sent is nil until it has been read. It holds even if it cannot be stored.
	sent *cursor
}

// Run posts until the agent ends.
func Run(a *service.Agent) {
	r, pace := &reporter{Agent: a}, service.Pace{Interval: min(a.Conf.Channel.Interval.Duration, lookEvery)}
	for wait := pace.First(); a.SleepUnless(a.Outcomes, wait); debug.FreeOSMemory() {
		err := a.Reading(r.deliver)
		wait = pace.Next(err != nil)
		if err != nil && a.Ctx.Err() == nil {
			a.Logf("report: %s: %v", fetch.Redact(a.Conf.Channel.ReportURL), err)
		}
	}
}

// isOutcome leaves out a system's install, whose outcome is its trial's.
func isOutcome(e audit.Entry) bool {
	switch e.Event {
	case audit.Confirm, audit.Rollback, audit.Disarm:
		return e.Outcome == audit.Done
	case audit.Install:
		return e.Outcome != audit.Done || e.Component != ""
	}
	return false
}

func standing(s bootenv.State, now status.Status) string {
	summary := fmt.Sprintf("%s %.16s %.16s", s.Active, s.Slot(s.Active).Hash, s.Failed[max(len(s.Failed)-1, 0):])
	if len(now.CannotUpdate) > 0 {
		summary += " stranded"
	}
	return summary
}

func (r *reporter) deliver(d *device.Device) error {
	// The state is read first, so that each change in it has its entry.
	state, _, stateErr := d.Load()
	now, statusErr := status.Read(d)
	entries, err := d.Env.ReadLog()
	if err = cmp.Or(stateErr, statusErr, err); err == nil && r.sent == nil {
		err = r.start(d, entries)
	}
	if err != nil {
		return err
	}
	m, address := message{Schema: 1, MachineID: cmp.Or(d.MachineID(), r.sent.MachineID), Channel: r.Conf.Channel.Name, Status: now}, r.Conf.Channel.ReportURL
	m.DeviceID = now.DeviceID
	post := func(entry *audit.Entry, sequence uint64) error {
		m.Entry = entry
		err := installer.WithServer(d, cmp.Or(r.Conf.Channel.URL, r.Conf.HawkBit.URL, address), address, func(how fetch.Options) error {
			_, err := fetch.Send(r.Ctx, fetch.Message{Method: http.MethodPost, URL: address, JSON: m}, how)
			return err
		})
		r.NoteContact(service.ReportsRole, err)
		if err == nil {
			r.keep(cursor{sequence, standing(state, now), m.MachineID})
		}
		return err
	}
	// The last entries may have been lost, and their numbers will then be used again.
	if n := len(entries); n > 0 && entries[n-1].Sequence < r.sent.Sequence {
		r.keep(cursor{entries[n-1].Sequence, r.sent.Standing, m.MachineID})
	}
	for _, e := range entries {
		if e.Sequence > r.sent.Sequence && isOutcome(e) {
			if err := post(&e, e.Sequence); err != nil {
				return err
			}
		}
	}
	if r.sent.Standing != standing(state, now) {
		return post(nil, r.sent.Sequence)
	}
	return nil
}

// start begins, on a device that has never reported, with its latest trial.
func (r *reporter) start(d *device.Device, entries []audit.Entry) error {
	if err := d.Env.Read(envpart.Reports, &r.sent); err != nil || r.sent != nil {
		return err
	}
	first := cursor{MachineID: d.MachineID()}
	for _, e := range slices.Backward(entries) {
		if e.Event == audit.Arm {
			first.Sequence = e.Sequence
			break
		}
	}
	r.keep(first)
	return nil
}

func (r *reporter) keep(sent cursor) {
	r.sent = &sent
	if err := r.With(func(d *device.Device) error { return d.Env.Write(envpart.Reports, sent) }); err != nil {
		r.Logf("report: it may be sent again: %v", err)
	}
}
