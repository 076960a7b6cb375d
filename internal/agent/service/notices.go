package service

import (
	"slices"
	"time"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/state/config"
)

// The roles of servers.
const (
	ChannelRole = "channel"
	HawkBitRole = "hawkbit"
	ReportsRole = "reports"
)

func serversOf(conf config.Agent) (servers []device.Server) {
	for _, s := range [][2]string{{ChannelRole, conf.Channel.URL}, {HawkBitRole, conf.HawkBit.URL}, {ReportsRole, conf.Channel.ReportURL}} {
		if s[1] != "" {
			servers = append(servers, device.Server{Role: s[0], URL: fetch.Redact(s[1])})
		}
	}
	return servers
}

// NoteContact is told how each request to a server has ended.
func (a *Agent) NoteContact(role string, err error) {
	a.mu.Lock()
	for i := range a.servers {
		switch server := &a.servers[i]; {
		case server.Role != role:
		case err != nil:
			server.Error = text.Line(err.Error())
		default:
			server.LastReached, server.Error = time.Now().Round(time.Second), ""
		}
	}
	a.mu.Unlock()
	a.PostNotices()
}

// NotePageFault is told why the local page is off, or "".
func (a *Agent) NotePageFault(fault string) {
	a.mu.Lock()
	isNew := fault != a.pageFault
	a.pageFault = fault
	a.mu.Unlock()
	if isNew {
		a.PostNotices()
	}
}

// Notices returns what `twinctl status` shows of the agent.
func (a *Agent) Notices() (n device.Notices) {
	if o := a.CurrentOffer(); o != nil {
		n.Offer = &o.Offer
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	n.Servers, n.PageFault = slices.Clone(a.servers), a.pageFault
	return n
}

// PostNotices tells other programs. Once the agent has ended, it withdraws them.
func (a *Agent) PostNotices() {
	a.posting.Lock()
	defer a.posting.Unlock()
	var n device.Notices
	if a.Ctx.Err() == nil {
		n = a.Notices()
	}
	_ = a.Reading(func(d *device.Device) error { d.Post(n); return nil })
}

// Overview is the status, with what only the agent knows. Package client reads it as its Status.
type Overview struct {
	status.Status
	Progress device.Progress `json:"progress"`
	Offer    *device.Offer   `json:"offer"`
}

// Overview reads the boot state.
func (a *Agent) Overview() (o Overview, err error) {
	err = a.Reading(func(d *device.Device) (err error) {
		o.Progress = a.CurrentProgress(d)
		o.Status, err = status.Read(d)
		return err
	})
	notices := a.Notices()
	o.Offer, o.Servers = notices.Offer, notices.Servers
	return o, err
}
