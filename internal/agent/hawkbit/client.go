// Package hawkbit takes updates from an Eclipse hawkBit server. Each poll compares what
// the server wants with what the device has, so a step that was cut short is simply taken again.
package hawkbit

import (
	"runtime/debug"
	"sync"

	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/envpart"
)

// A Client is the agent's side of the device API.
type Client struct {
	*service.Agent
	settings config.HawkBit

	// mu is held for a whole visit, and guards the rest.
	mu   sync.Mutex
	pace service.Pace
	// isReached is false until the server has answered, and while it does not.
	isReached bool
	// isIntervalUnreadable keeps the complaint from being repeated at each poll.
	isIntervalUnreadable bool
	// record is nil until it has been read. stored is what the state partition has of it.
	record     *record
	stored     record
	attributes sentAttributes
	attempt    attempt
}

// New does not poll yet.
func New(a *service.Agent) *Client {
	settings := a.Conf.HawkBit.WithDefaults()
	return &Client{Agent: a, settings: settings, pace: service.Pace{Interval: settings.Interval.Duration}}
}

// Run polls until the agent ends.
func (c *Client) Run() {
	for wait := c.pace.First(); c.SleepUnless(c.FleetAlarm, wait); debug.FreeOSMemory() {
		c.mu.Lock()
		_, err := c.visit(nil)
		wait = c.pace.Next(err != nil)
		c.mu.Unlock()
		if err != nil && c.Ctx.Err() == nil {
			c.Logf("hawkbit: %v", err)
		}
	}
}

// A visit is one poll, and all that follows from it.
type visit struct {
	*Client
	// device is open for reading.
	device *device.Device
	server ddi
	// approved is the action that someone has just approved, if any.
	approved *approval
	// offer is what then waits for approval.
	offer *service.Offer
	// again is set if the server's answer is likely to have changed.
	again bool
	// installed is what it has installed, and failure what it has closed an action with.
	installed *installer.Installed
	failure   string
}

func (c *Client) visit(approved *approval) (*visit, error) {
	v := &visit{Client: c, approved: approved}
	err := c.Reading(func(d *device.Device) error {
		v.device = d
		if c.record == nil {
			if err := d.Env.Read(envpart.Action, &c.stored); err != nil {
				c.Logf("hawkbit: %v", err)
			}
			c.record = new(c.stored)
		}
		return v.connect(v.work)
	})
	return v, err
}

func (v *visit) work() error {
	// A server that never runs out of things to do must still be left in peace.
	const mostPolls = 4
	for polls := 1; ; polls++ {
		agenda, err := v.server.poll(v.Ctx)
		v.NoteContact(service.HawkBitRole, err)
		if err != nil {
			v.isReached = false
			return err
		}
		v.adoptInterval(agenda)
		if !v.isReached {
			v.isReached = true
			v.Logf("hawkbit: polling %s every %v", fetch.Redact(v.server.base), v.pace.Interval)
		}
		v.again, v.offer = false, nil
		_, asked := agenda.Links[configData]
		// Attributes that the server refuses must not hold an update back.
		if err := v.sendAttributes(asked); err != nil && v.Ctx.Err() == nil {
			v.Logf("hawkbit: %v", err)
		}
		err = v.follow(agenda.action())
		v.save()
		v.SetOffer(service.Server, v.offer)
		if err != nil || !v.again || polls == mostPolls {
			return err
		}
	}
}
