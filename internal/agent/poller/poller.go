// Package poller looks at the channel from time to time.
package poller

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/install/consent"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/subscription"
	"github.com/twinboot/twinboot/internal/state/exitcode"
)

// A Poller remembers the channel between polls.
type Poller struct {
	*service.Agent
	// polling guards subscription.
	polling      sync.Mutex
	subscription subscription.Subscription
}

// New does not poll yet.
func New(a *service.Agent) *Poller {
	p := &Poller{Agent: a}
	p.subscription.Warn = func(message string) { a.Logf("channel: %s", message) }
	p.subscription.Contacted = func(err error) { a.NoteContact(service.ChannelRole, err) }
	return p
}

// Run polls until the agent ends.
func (p *Poller) Run() {
	pace := service.Pace{Interval: p.Conf.Channel.Interval.Duration}
	for wait := pace.First(); p.SleepUnless(p.ChannelAlarm, wait); {
		installed, err := p.poll()
		// A bundle that is refused is not worth an earlier poll.
		code := exitcode.Of(err)
		wait = pace.Next(code == exitcode.Failure || code == exitcode.Busy)
		if installed != nil {
			wait = min(wait, time.Minute) // An increment may be waiting its turn.
		}
		if choice, _ := p.Consent(); choice.Left() > 0 {
			wait = min(wait, choice.Left())
		}
		if err != nil && p.Ctx.Err() == nil {
			p.Logf("channel: %v", err)
		}
	}
}

// Now is for someone who has asked, and may have mended the server.
func (p *Poller) Now(ctx context.Context, d *device.Device, options installer.InstallOptions) (*installer.Installed, error) {
	p.polling.Lock()
	defer p.polling.Unlock()
	p.subscription.Forgive()
	return subscription.Install(ctx, d, &p.subscription, options)
}

// poll installs what it finds, or offers it.
func (p *Poller) poll() (*installer.Installed, error) {
	choice, err := p.Consent()
	switch {
	case err != nil || choice.Updates == consent.Off:
		return nil, err
	case !choice.Withholds():
		p.SetOffer(service.Channel, nil)
		return p.Install(service.Polled, p.fromChannel(nil))
	}
	offer, err := p.check(p.Ctx)
	if offer == nil || offer.Title() != choice.Approved {
		return nil, err
	}
	return p.installApproved(service.Polled, *offer)
}

func (p *Poller) fromChannel(approved *device.Offer) service.Task {
	return func(ctx context.Context, d *device.Device, options installer.InstallOptions) (*installer.Installed, error) {
		p.polling.Lock()
		defer p.polling.Unlock()
		return subscription.InstallApproved(ctx, d, &p.subscription, approved, options)
	}
}

func (p *Poller) installApproved(origin service.Origin, offer device.Offer) (*installer.Installed, error) {
	installed, err := p.Install(origin, p.fromChannel(&offer))
	if err != nil {
		return nil, err
	}
	p.SetOffer(service.Channel, nil)
	if installed != nil && installed.Slot == "" {
		p.ChannelAlarm.Ring() // Another application may be waiting its turn.
	}
	return installed, nil
}

func (p *Poller) approve(offer device.Offer) (*installer.Installed, error) {
	installed, err := p.installApproved(service.RequestedDownload, offer)
	if installed == nil && err == nil {
		err = fmt.Errorf("%w: the channel no longer has %s for this device", bootenv.ErrRefused, offer.Title())
	}
	return installed, err
}

// CheckAll has hawkBit polled and the reports sent, and returns the channel's newest release for this device.
func (p *Poller) CheckAll(ctx context.Context) (*device.Offer, error) {
	p.FleetAlarm.Ring()
	p.Outcomes.Ring()
	if p.Conf.HawkBit.URL+p.Conf.Channel.ReportURL != "" && p.Conf.Channel.URL == "" {
		return nil, nil
	}
	return p.check(ctx)
}

// check puts what it finds on offer, if the owner wants to be asked. It does not wait for a download that is using the subscription.
func (p *Poller) check(ctx context.Context) (offer *device.Offer, err error) {
	memory := new(subscription.Subscription)
	if p.polling.TryLock() {
		defer p.polling.Unlock()
		memory = &p.subscription
	}
	asks := false
	err = p.Reading(func(d *device.Device) (err error) {
		asks = consent.InForce(d).Withholds()
		offer, err = subscription.Check(ctx, d, memory)
		return err
	})
	switch {
	case offer != nil && asks:
		p.SetOffer(service.Channel, &service.Offer{Offer: *offer, Install: func() (*installer.Installed, error) { return p.approve(*offer) }})
	case err == nil:
		p.SetOffer(service.Channel, nil)
	}
	return offer, err
}
