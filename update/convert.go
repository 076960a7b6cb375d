package update

import (
	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/install/subscription"
)

// The types of this package are written out, so that its documentation shows their fields. Most are plain
// conversions of internal types, which the compiler keeps alike. The rest are copied here, and a test does.

// convert keeps nil apart from an empty list, as JSON does.
func convert[From, To any](list []From, one func(From) To) []To {
	if list == nil {
		return nil
	}
	converted := make([]To, len(list))
	for i, item := range list {
		converted[i] = one(item)
	}
	return converted
}

func (o InstallOptions) internal() installer.InstallOptions {
	inner := installer.InstallOptions{
		Source: o.Source, BundleHash: o.BundleHash, AllowDowngrade: o.AllowDowngrade, Force: o.Force,
		AdjustHTTP: o.AdjustHTTP, Retrying: o.Retrying, Identity: o.Identity,
		Unattended: o.Unattended, Supersede: o.Supersede, DownloadOnly: o.DownloadOnly,
	}
	if o.Progress != nil {
		inner.Progress = func(p device.Progress) { o.Progress(Progress(p)) }
	}
	return inner
}

func (s *Subscription) internal() *subscription.Subscription {
	s.inner.Warn = s.Warn
	return &s.inner
}

func publicStatus(s status.Status) Status {
	public := Status{
		Schema: s.Schema, Compatible: s.Compatible, Booted: s.Booted, Active: s.Active, Pending: s.Pending,
		Tries: s.Tries, Generation: s.Generation, Floor: s.Floor, LastFailure: (*Failure)(s.LastFailure),
		ResetPending: s.ResetPending, Degraded: s.Degraded, Warnings: s.Warnings, CannotUpdate: s.CannotUpdate,
		ExcusedUnits: s.ExcusedUnits, Encryption: (*Encryption)(s.Encryption),
		DeviceID: s.DeviceID, Updates: s.Updates, PostponedUntil: s.PostponedUntil, Offer: (*Offer)(s.Offer),
		Servers:    convert(s.Servers, func(server device.Server) Server { return Server(server) }),
		Components: convert(s.Components, func(c status.ComponentStatus) ComponentStatus { return ComponentStatus(c) }),
		Conflicts:  convert(s.Conflicts, func(c status.Conflict) Conflict { return Conflict(c) }),
	}
	if s.Slots != nil {
		public.Slots = map[bootenv.Slot]SlotStatus{}
	}
	for name, slot := range s.Slots {
		public.Slots[name] = SlotStatus(slot)
	}
	return public
}
