package initramfs

import (
	"cmp"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/format/modplan"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
)

// recoveryLimit ends a recovery that is stuck, as on a stick that never answers.
const recoveryLimit = 4 * time.Hour

// runWithSticks runs the initramfs's own twinctl, and meanwhile loads the driver of whatever is plugged in.
func (m *machine) runWithSticks(limit time.Duration, command string) error {
	// Anybody can plug a stick in, and the kernel's drivers have to trust it.
	_ = m.lockUnusedKey()
	_ = m.modules.drivers()
	_ = m.modules.load(modplan.StickFilesystems()...)
	plan := &m.modules.plan
	plan.Drivers, plan.ForSticks = append(plan.Drivers, plan.ForSticks...), nil
	clear(m.modules.seenDevices)
	m.modules.coldplug()
	ended := make(chan error)
	go func() { ended <- runProgram(limit, nil, bootinfo.Twinctl, command) }()
	for {
		select {
		case err := <-ended:
			return err
		case <-time.After(500 * time.Millisecond):
			m.modules.coldplug()
			m.armWatchdog()
			m.Progress()
		}
	}
}

// recoverFromStick looks for a stick for a short while. The reboot afterwards tries the slots again, since their fault may pass.
func (b *boot) recoverFromStick() {
	// twinctl takes the active slot for the booted one, and so writes the other.
	b.info.Slot = cmp.Or(b.chooser.State.Active, bootenv.A)
	_ = os.MkdirAll(bootinfo.Dir, 0o755)
	if err := b.publish(); err != nil {
		logf(levelError, "no recovery: %v", err)
		return
	}
	if err := b.runWithSticks(recoveryLimit, "recover"); err != nil {
		logf(levelError, "recovery: %v", err)
	}
}

// installIfInstaller returns only if this is a device's own initramfs. It powers off, since a reboot could start the installer again.
func (m *machine) installIfInstaller() {
	if _, err := os.Stat(bootinfo.InstallerPlan); err != nil {
		return
	}
	for {
		err := m.runWithSticks(math.MaxInt64, "install-disk")
		if err == nil {
			break
		}
		// A machine that is off would be taken for a finished one.
		logf(levelError, "installer: FAILED: %v", err)
		time.Sleep(failurePause)
	}
	m.supervisor.disarm()
	unix.Sync()
	for {
		m.Progress()
		_ = unix.Reboot(unix.LINUX_REBOOT_CMD_POWER_OFF)
		time.Sleep(failurePause)
	}
}
