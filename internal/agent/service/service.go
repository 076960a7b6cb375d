// Package service is what the parts of the agent share: the device, the one install that may run, its progress, and the reboot.
package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"sync"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/state/config"
)

// BusyDelay is how long to wait when another program holds the slots.
const BusyDelay = 10 * time.Second

// An Agent is the running service.
type Agent struct {
	Conf config.Agent
	// Ctx ends with the agent.
	Ctx context.Context
	// Outcomes rings when an install or a trial has ended.
	Outcomes Alarm
	// ChannelAlarm and FleetAlarm bring the next poll of the channel, and of hawkBit, forward.
	ChannelAlarm, FleetAlarm Alarm
	options                  device.Options
	log                      io.Writer

	mu       sync.Mutex
	progress device.Progress
	running  *claim
	// gaveWay is when someone last took over. It is zero again once a polled install has succeeded.
	gaveWay   time.Time
	rebooting bool
	offers    [Channel + 1]*Offer
	servers   []device.Server
	pageFault string
	// requested is when someone last asked for a system that was then installed.
	requested time.Time

	// posting keeps older notices from overwriting newer ones.
	posting sync.Mutex
}

// New reads the configuration.
func New(ctx context.Context, options device.Options, log io.Writer) (*Agent, error) {
	options.Program = "agent"
	a := &Agent{options: options, log: log, Ctx: ctx, progress: device.Progress{Phase: "idle"}}
	a.Outcomes, a.ChannelAlarm, a.FleetAlarm = NewAlarm(), NewAlarm(), NewAlarm()
	return a, a.With(func(d *device.Device) error {
		a.Conf, a.servers = d.Config.Agent, serversOf(d.Config.Agent)
		return nil
	})
}

// IsLive is false on a disk.
func (a *Agent) IsLive() bool { return a.options.Disk == "" }

// Logf writes one line.
func (a *Agent) Logf(format string, args ...any) {
	_, _ = fmt.Fprintln(a.log, "twinctl agent: "+text.Line(fmt.Sprintf(format, args...)))
}

// With opens the device for one task, since its locks belong to its open files.
func (a *Agent) With(work func(*device.Device) error) error { return open(a.options, work) }

// Reading is With for a task that changes nothing. udev looks at a device anew whenever a writer closes it.
func (a *Agent) Reading(work func(*device.Device) error) error {
	options := a.options
	options.ReadOnly = true
	return open(options, work)
}

func open(options device.Options, work func(*device.Device) error) error {
	d, err := device.Open(options)
	if err != nil {
		return err
	}
	return errors.Join(work(d), d.Close())
}

// Status reads the boot state.
func (a *Agent) Status() (now status.Status, err error) {
	err = a.Reading(func(d *device.Device) (err error) {
		now, err = status.Read(d)
		return err
	})
	return now, err
}

// A Task runs one install. It returns nil if it found nothing to install.
type Task func(context.Context, *device.Device, installer.InstallOptions) (*installer.Installed, error)

// Begin claims the agent for an install, and returns the function that runs it.
func (a *Agent) Begin(origin Origin, install Task) (run func(watch func(device.Progress)) (*installer.Installed, error), err error) {
	ctx, err := a.takeClaim(origin)
	if err != nil {
		return nil, err
	}
	asked := time.Now()
	return func(watch func(device.Progress)) (installed *installer.Installed, err error) {
		err = a.With(func(d *device.Device) (err error) {
			installed, err = install(ctx, d, installer.InstallOptions{
				Progress: func(p device.Progress) { a.setProgress(p); watch(p) },
				Retrying: func(fault error, pause time.Duration) { a.Logf("%v: retrying in %v", fault, pause.Round(time.Second)) },
			})
			return err
		})
		if cause := context.Cause(ctx); err != nil && errors.Is(cause, bootenv.ErrBusy) {
			err = cause
		}
		if origin != Polled {
			a.noteRequest(asked, installed)
		}
		if origin == Polled && installed != nil && ctx.Err() == nil {
			a.setGaveWay(time.Time{})
		}
		a.end(installed, err)
		return installed, err
	}, nil
}

func (a *Agent) end(installed *installer.Installed, err error) {
	switch {
	case err != nil:
		a.setProgress(device.Progress{Phase: "failed", Error: err.Error()})
	case installed != nil && installed.Slot != "" && installed.Tries == 0:
		a.setProgress(device.Progress{Phase: "downloaded", Version: installed.Version})
		a.Logf("downloaded %s into slot %s: fetched %s, wrote %s", installed.Version, installed.Slot, text.Size(installed.Fetched), text.Size(installed.Written))
	case installed != nil:
		a.setProgress(device.Progress{Phase: "installed", Version: installed.Version})
		where := "in slot " + string(installed.Slot)
		if installed.Slot == "" {
			where = "without a reboot, for " + installed.ComponentNames
		}
		a.Logf("installed %s %s: fetched %s, wrote %s", installed.Version, where, text.Size(installed.Fetched), text.Size(installed.Written))
	}
	a.releaseClaim()
	if installed != nil && installed.Slot != "" {
		a.SetOffer(Channel, nil)
	}
	if installed != nil || err != nil {
		a.Outcomes.Ring()
	}
	debug.FreeOSMemory()
}

// Install runs an install, and then follows the reboot policy.
func (a *Agent) Install(origin Origin, install Task) (*installer.Installed, error) {
	run, err := a.Begin(origin, install)
	if err != nil {
		return nil, err
	}
	installed, err := run(func(device.Progress) {})
	if installed != nil && installed.Slot != "" && err == nil {
		a.ScheduleReboot()
	}
	return installed, err
}

func (a *Agent) setProgress(p device.Progress) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.progress = p
}

// CurrentProgress is that of any program's install on a device, and of the agent's own on a disk.
func (a *Agent) CurrentProgress(d *device.Device) device.Progress {
	if p, ok := d.Announced(); ok {
		return p
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.progress
}
