package service

import (
	"os"
	"time"

	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
)

// owedFile outlasts a restart of the agent and not one of the device, so a trial
// that init has to pass over cannot cause a reboot loop.
const owedFile = bootinfo.Dir + "/reboot-owed"

// ResumeReboot takes up a reboot that an earlier run of the agent did not get to.
func (a *Agent) ResumeReboot() {
	if _, err := os.Stat(owedFile); err == nil {
		a.ScheduleReboot()
	}
}

// OweReboot is for a caller that has something to do before ScheduleReboot.
func (a *Agent) OweReboot() {
	if a.IsLive() {
		_ = os.WriteFile(owedFile, nil, 0o644)
	}
}

// ScheduleReboot boots the armed slot when the policy allows.
func (a *Agent) ScheduleReboot() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.IsLive() || a.Conf.Reboot.Policy == config.RebootNever || a.rebooting {
		return
	}
	if wait, _ := a.Conf.Reboot.Wait(time.Now()); wait > 0 {
		a.Logf("rebooting in %v, when the window %s opens", wait, a.Conf.Reboot.Window)
	}
	a.rebooting = true
	a.OweReboot()
	go func() {
		// The first second lets the answer reach whoever asked.
		for wait, said := time.Second, ""; a.Sleep(wait); {
			// The clock may be set meanwhile, so it is read often.
			wait, _ = a.Conf.Reboot.Wait(time.Now())
			if wait > 0 {
				wait = min(wait, time.Minute)
				continue
			}
			err := a.Reading(a.rebootIfArmed)
			if err == nil {
				return
			}
			wait = BusyDelay
			if err.Error() != said {
				said = err.Error()
				a.Logf("the reboot waits: %s", said)
			}
		}
	}()
}

// rebootIfArmed never cuts an install short. The trial may have been called off meanwhile.
func (a *Agent) rebootIfArmed(d *device.Device) error {
	if a.isRebootPostponed(d) {
		return errWithheld
	}
	release, err := d.Env.LockSlots()
	if err != nil {
		return err
	}
	defer release()
	now, err := status.Read(d)
	if err != nil {
		return err
	}
	a.mu.Lock()
	a.rebooting = false
	a.mu.Unlock()
	_ = os.Remove(owedFile)
	if isArmed(now) {
		a.Reboot()
		// The system takes a while to stop.
		a.Sleep(time.Minute)
	}
	return nil
}

func isArmed(s status.Status) bool { return s.Pending != nil && *s.Pending != s.Booted && s.Tries > 0 }

// Reboot restarts the device now.
func (a *Agent) Reboot() {
	a.Logf("rebooting")
	if err := a.Reading((*device.Device).Reboot); err != nil {
		a.Logf("cannot reboot: %v", err)
	}
}
