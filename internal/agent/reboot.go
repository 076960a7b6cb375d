package agent

import (
	"os"
	"time"

	"github.com/twinboot/twinboot/internal/bootinfo"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/update"
)

// owedFile outlasts a restart of the agent and not one of the device, so a trial
// that init has to pass over cannot cause a reboot loop.
const owedFile = bootinfo.Dir + "/reboot-owed"

// resumeReboot takes up a reboot that an earlier run of the agent did not get to.
func (a *agent) resumeReboot() {
	if _, err := os.Stat(owedFile); err == nil {
		a.scheduleReboot()
	}
}

// scheduleReboot boots the armed slot when the policy allows.
func (a *agent) scheduleReboot() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.isLive() || a.conf.Reboot.Policy == config.RebootNever || a.rebooting {
		return
	}
	if wait, _ := a.conf.Reboot.Wait(time.Now()); wait > 0 {
		a.logf("rebooting in %v, when the window %s opens", wait, a.conf.Reboot.Window)
	}
	a.rebooting = true
	_ = os.WriteFile(owedFile, nil, 0o644)
	go func() {
		// The first second lets the answer reach whoever asked. The clock may be set meanwhile, so it is read often.
		for wait := time.Second; wait > 0; wait, _ = a.conf.Reboot.Wait(time.Now()) {
			if !a.sleep(min(wait, time.Minute)) {
				return
			}
		}
		a.mu.Lock()
		a.rebooting = false
		a.mu.Unlock()
		status, err := a.status()
		for ; err != nil && a.sleep(busyDelay); status, err = a.status() {
			a.logf("cannot tell whether to reboot: %v", err)
		}
		// The trial may have been called off, or a newer install may have begun.
		if _ = os.Remove(owedFile); isArmed(status) {
			a.reboot()
		}
	}()
}

func isArmed(s update.Status) bool   { return s.Pending != nil && *s.Pending != s.Booted && s.Tries > 0 }
func isOnTrial(s update.Status) bool { return s.Pending != nil && *s.Pending == s.Booted }

func (a *agent) reboot() {
	a.logf("rebooting")
	if err := a.reading((*update.Device).Reboot); err != nil {
		a.logf("cannot reboot: %v", err)
	}
}
