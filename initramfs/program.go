package initramfs

import (
	"os"
	"syscall"
	"time"
)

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
