package initramfs

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// stepLimit is how long a step may go without progress.
const stepLimit = 5 * time.Minute

// A supervisor reboots the device if init gets stuck, as on a disk that never answers.
type supervisor struct {
	start    time.Time
	deadline atomic.Int64
}

func supervise() *supervisor {
	s := &supervisor{start: time.Now()}
	s.allow(0)
	go func() {
		for time.Since(s.start) < time.Duration(s.deadline.Load()) {
			time.Sleep(time.Second)
		}
		logf(levelError, "cannot boot: a step made no progress for %v", stepLimit)
		reboot()
	}()
	return s
}

// allow reports progress, and that the next wait may take this much longer than usual.
func (s *supervisor) allow(extra time.Duration) {
	s.deadline.Store(int64(time.Since(s.start) + stepLimit + extra))
}

// reboot never returns.
func reboot() {
	logf(levelNotice, "rebooting")
	synced := make(chan struct{})
	go func() {
		unix.Sync()
		close(synced)
	}()
	select {
	case <-synced:
	case <-time.After(30 * time.Second):
	}
	for {
		logf(levelError, "cannot reboot: %v", unix.Reboot(unix.LINUX_REBOOT_CMD_RESTART))
		time.Sleep(failurePause)
	}
}
