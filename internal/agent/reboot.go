package agent

import (
	"time"

	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/update"
)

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
		// The trial may have been called off, or a newer install may have begun.
		if status, err := a.status(); err == nil && isArmed(status) {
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
