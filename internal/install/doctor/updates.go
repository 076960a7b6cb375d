package doctor

import (
	"time"

	"github.com/twinboot/twinboot/internal/install/consent"
	"github.com/twinboot/twinboot/internal/install/status"
)

// checkUpdates says nothing of a device that has no server and no offer.
func (e *examination) checkUpdates() {
	e.area = "updates"
	now, _ := status.Read(e.Device)
	switch {
	case now.Updates == consent.Off:
		e.warn("run `twinctl updates auto`, or `ask`", "automatic updates are turned off")
	case !now.PostponedUntil.IsZero():
		e.add("ok", "", "updates are postponed until %s", now.PostponedUntil.Format(time.DateTime+" MST"))
	case now.Updates != "" && now.Servers == nil && e.IsRunning():
		e.warn("start `twinctl agent`", "no agent runs, so no server is asked for updates")
	}
	if fault := e.Notices().PageFault; fault != "" {
		e.warn("mend that, and the agent starts it", "the local page is off: %s", fault)
	}
	if now.Offer != nil {
		e.warn("run `twinctl approve`", "an update is waiting: %s", status.DescribeOffer(*now.Offer))
	}
	for _, server := range now.Servers {
		if server.Error != "" {
			e.warn("check the network, the address and the credentials", "%s", status.DescribeServer(server))
		} else {
			e.add("ok", "", "%s", status.DescribeServer(server))
		}
	}
}
