package service

import (
	"cmp"
	"fmt"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/install/consent"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
)

// An Offer is a release that waits for `twinctl approve`.
type Offer struct {
	device.Offer
	Install func() (*installer.Installed, error)
}

// Offerer is who makes an offer.
type Offerer int

// A stick's offer comes first, since whoever plugged it in is there.
const (
	Stick Offerer = iota
	Server
	Channel
)

// ErrNoOffer means that there is nothing to approve.
var ErrNoOffer = fmt.Errorf("%w: no bundle is waiting for approval", bootenv.ErrRefused)

// SetOffer makes an offer, or with nil withdraws it.
func (a *Agent) SetOffer(by Offerer, o *Offer) {
	a.mu.Lock()
	old := a.offers[by]
	a.offers[by] = o
	a.mu.Unlock()
	if old == nil && o == nil {
		return
	}
	if o != nil && (old == nil || old.Offer != o.Offer) {
		a.Logf("%s has %s: install it with `twinctl approve`", o.Source, o.Title())
	}
	a.PostNotices()
	_ = a.Reading(func(d *device.Device) error {
		if o := a.CurrentOffer(); o != nil {
			d.Announce(device.Progress{Phase: "offered", Version: o.Version, Source: o.Source})
		} else if a.CurrentProgress(d).Phase == "offered" {
			d.Announce(device.Progress{Phase: "idle"})
		}
		return nil
	})
}

// CurrentOffer returns what an approval would install, or nil.
func (a *Agent) CurrentOffer() *Offer {
	a.mu.Lock()
	defer a.mu.Unlock()
	return cmp.Or(a.offers[:]...)
}

// Approve installs what is on offer. If version is set, the offer must still be of that.
func (a *Agent) Approve(version string) (*installer.Installed, error) {
	o := a.CurrentOffer()
	switch {
	case o == nil:
		return nil, ErrNoOffer
	case cmp.Or(version, o.Version) != o.Version:
		return nil, fmt.Errorf("%w: what waits for approval now is %s", bootenv.ErrRefused, o.Title())
	}
	// On a full /data the approval holds only for this attempt.
	_ = a.With(func(d *device.Device) error {
		if !consent.InForce(d).Withholds() {
			return nil
		}
		return consent.Approve(d, o.Offer)
	})
	asked := time.Now()
	installed, err := o.Install()
	a.noteRequest(asked, installed)
	return installed, err
}
