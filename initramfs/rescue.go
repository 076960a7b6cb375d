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

// rescue runs the shell, and reports whether the initramfs has one.
func (b *boot) rescue() bool {
	if _, err := os.Stat(rescueShell); err != nil {
		return false
	}
	logf(levelError, "rescue shell: it ends with `exit`, or after %v", rescueLimit)
	b.supervisor.allow(rescueLimit)
	defer b.supervisor.allow(0)
	err := runProgram(rescueLimit, &syscall.SysProcAttr{Setsid: true, Setctty: true}, rescueShell)
	if err != nil {
		logf(levelError, "rescue shell: %v", err)
	}
	return true
}

// exitError is a program's exit code other than 0.
type exitError struct{ *os.ProcessState }

func (e exitError) Error() string { return e.String() }

// runProgram runs a program on the console, and kills it at the limit.
func runProgram(limit time.Duration, attributes *syscall.SysProcAttr, args ...string) error {
	process, err := os.StartProcess(args[0], args, &os.ProcAttr{
		Env:   []string{"PATH=/bbin:/sbin:/bin:/usr/sbin:/usr/bin", "HOME=/", "TERM=" + os.Getenv("TERM")},
		Files: []*os.File{os.Stdin, os.Stdout, os.Stderr}, Sys: attributes,
	})
	if err != nil {
		return err
	}
	defer time.AfterFunc(limit, func() { _ = process.Kill() }).Stop()
	state, err := process.Wait()
	if err == nil && !state.Success() {
		return exitError{state}
	}
	return err
}
