// Package agent makes a device update itself. It holds no state that twinctl
// does not see too, and takes the same locks, so the two need not know of each other.
package agent

import (
	"context"
	"io"
	"sync"

	"github.com/twinboot/twinboot/internal/agent/api"
	"github.com/twinboot/twinboot/internal/agent/hawkbit"
	"github.com/twinboot/twinboot/internal/agent/health"
	"github.com/twinboot/twinboot/internal/agent/poller"
	"github.com/twinboot/twinboot/internal/agent/raucbus"
	"github.com/twinboot/twinboot/internal/agent/report"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/agent/stick"
	"github.com/twinboot/twinboot/internal/agent/web"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/config"
)

// Run serves until ctx ends. On a disk it watches no USB, gates no trial and never reboots.
func Run(ctx context.Context, options device.Options, log io.Writer) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	a, err := service.New(ctx, options, log)
	if err != nil {
		return err
	}
	listener, err := api.Listen(a)
	if err != nil {
		return err
	}
	a.PostNotices()
	defer a.PostNotices()
	var tasks sync.WaitGroup
	channel, fleet, sticks := poller.New(a), hawkbit.New(a), &stick.Watcher{Agent: a}
	if a.Conf.API.DBus {
		tasks.Go(func() { raucbus.Serve(a) })
	}
	if a.Conf.Web.Listen != "" {
		tasks.Go(func() { web.Serve(a, channel) })
	}
	if a.Conf.HawkBit.URL != "" {
		tasks.Go(fleet.Run)
	}
	if a.Conf.Channel.ReportURL != "" {
		tasks.Go(func() { report.Run(a) })
	}
	tasks.Go(a.CountPostponement)
	tasks.Go(func() {
		if a.IsLive() {
			if health.AwaitConfirmation(a) {
				a.Outcomes.Ring()
				a.FleetAlarm.Ring()
			}
			a.ResumeReboot()
			tasks.Go(func() { health.RetryDoubted(a) })
			if a.Conf.USB.Mode != config.USBOff {
				tasks.Go(sticks.Run)
			}
		}
		if a.Conf.Channel.URL != "" {
			channel.Run()
		}
	})
	err = api.Serve(a, listener, channel)
	stop()
	tasks.Wait()
	return err
}
