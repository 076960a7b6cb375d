package initramfs

import (
	"os"
	"syscall"
	"time"
)

const (
	rescueShell = "/bbin/gosh"
	// rescueLimit brings back a device that was shipped with its shell, and that nobody attends.
	rescueLimit = 30 * time.Minute
)

func (m *machine) rescueIfAsked() {
	if _, asked := m.cmdline.value("twinboot.rescue"); !asked {
		return
	}
	if _, err := os.Stat(rescueShell); err != nil {
		m.Note("twinboot.rescue needs an initramfs built with --rescue, or rescue = true in [build]")
	}
	m.rescue()
}

// rescue runs the shell, and reports whether there was one to run.
func (m *machine) rescue() bool {
	if _, err := os.Stat(rescueShell); err != nil {
		return false
	}
	if m.hasSecrets {
		logf(levelError, "no rescue shell, since /data has been unlocked")
		return false
	}
	if err := m.lockUnusedKey(); err != nil {
		logf(levelError, "no rescue shell, since it could ask for the key of /data: %v", err)
		return false
	}
	logf(levelError, "rescue shell: it ends with `exit`, or after %v", rescueLimit)
	m.supervisor.allow(rescueLimit)
	defer m.supervisor.allow(0)
	err := runProgram(rescueLimit, &syscall.SysProcAttr{Setsid: true, Setctty: true}, rescueShell)
	if err != nil {
		logf(levelError, "rescue shell: %v", err)
	}
	return true
}
