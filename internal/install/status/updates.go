package status

import (
	"time"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/consent"
	"github.com/twinboot/twinboot/internal/install/device"
)

func (s *Status) addAgentsNotices(d *device.Device) {
	notices := d.Notices()
	s.Offer, s.Servers = notices.Offer, notices.Servers
	if d.Config.Channel.URL+d.Config.HawkBit.URL == "" {
		return
	}
	choice := consent.InForce(d)
	s.Updates = choice.Updates
	if left := choice.Left(); left > 0 {
		s.PostponedUntil = time.Now().Add(left).Round(time.Second)
	}
}

// DescribeOffer is an offer in one line.
func DescribeOffer(o device.Offer) string {
	line := o.Title() + " from " + o.Source
	if o.Size > 0 {
		line += ", at most " + text.Size(o.Size)
	}
	if o.Notes != "" {
		line += ": " + text.Line(o.Notes)
	}
	return line
}

// DescribeServer is a server in one line.
func DescribeServer(s device.Server) string {
	line := s.URL + " (" + s.Role + ") has not been reached since the agent started"
	if !s.LastReached.IsZero() {
		line = s.URL + " (" + s.Role + ") was last reached at " + s.LastReached.Format(time.DateTime+" MST")
	}
	if s.Error != "" {
		line += "; the latest attempt failed: " + s.Error
	}
	return line
}
