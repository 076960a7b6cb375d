// Package bare is what twinctl does in an initramfs, with no system around it: a recovery, and the installer's work.
package bare

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
)

// checkInInitramfs keeps these commands from ever touching the disks of a running system.
func checkInInitramfs() error {
	var root unix.Statfs_t
	self, _ := os.Executable()
	isInMemory := unix.Statfs("/", &root) == nil && (uint32(root.Type) == unix.RAMFS_MAGIC || root.Type == unix.TMPFS_MAGIC)
	if os.Getppid() != 1 || !isInMemory || self != bootinfo.Twinctl {
		return errors.New("only twinboot's init runs this command, in its initramfs")
	}
	return nil
}

// A console is all of the kernel's, since standard output reaches only one, and the person may be at another.
type console struct {
	ports []*os.File
	// phase and tenth are what showProgress has last said.
	phase string
	tenth int64
}

func openConsole() *console {
	c := new(console)
	for name := range strings.FieldsSeq(sysblock.ReadLine("/sys/class/tty/console/active")) {
		if port, err := os.OpenFile("/dev/"+name, os.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK, 0); err == nil {
			c.ports = append(c.ports, port)
		}
	}
	return c
}

func (c *console) say(format string, args ...any) {
	line := "twinboot: " + text.Line(fmt.Sprintf(format, args...)) + "\n"
	for _, port := range c.ports {
		// A port that nobody listens on may never drain.
		_ = port.SetWriteDeadline(time.Now().Add(time.Second))
		_, _ = io.WriteString(port, line)
	}
}

// showProgress prints whole lines, which suit a serial port and its log.
func (c *console) showProgress(phase string, done, total int64) {
	if total > 0 && (phase != c.phase || 10*done/total != c.tenth) {
		c.phase, c.tenth = phase, 10*done/total
		c.say("%s: %d%% of %s", phase, 10*c.tenth, text.Size(total))
	}
}

// lines yields what is typed at any port.
func (c *console) lines() <-chan string {
	typed := make(chan string)
	for _, port := range c.ports {
		go func() {
			for scanner := bufio.NewScanner(port); scanner.Scan(); {
				typed <- scanner.Text()
			}
		}()
	}
	return typed
}
