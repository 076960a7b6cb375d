// Package qemu runs an emulated machine, and keeps its serial console. `twinboot run`, `twinboot test` and
// the tests' rig all start their machines here.
package qemu

import (
	"bytes"
	"io"
	"os/exec"
	"sync"
	"syscall"
)

// Console keeps what machines have printed, without carriage returns. It may outlast a Process.
type Console struct {
	// OnLine, if set, hears each whole line as soon as it is printed.
	OnLine func(line string)

	mu     sync.Mutex
	text   []byte
	mirror io.Writer
	// lineStart is where the line begins that OnLine has yet to hear.
	lineStart int
}

func (c *Console) Write(p []byte) (int, error) {
	c.mu.Lock()
	c.text = append(c.text, bytes.ReplaceAll(p, []byte("\r"), nil)...)
	lines := c.text[c.lineStart:]
	lines = lines[:bytes.LastIndexByte(lines, '\n')+1]
	c.lineStart += len(lines)
	mirror := c.mirror
	c.mu.Unlock()
	if c.OnLine != nil {
		for line := range bytes.Lines(lines) {
			c.OnLine(string(bytes.TrimSpace(line)))
		}
	}
	if mirror != nil {
		return mirror.Write(p)
	}
	return len(p), nil
}

// Mirror has all further output copied to w, as it comes.
func (c *Console) Mirror(w io.Writer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.mirror = w
}

// Len is the offset of whatever is printed next.
func (c *Console) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.text)
}

// Since returns what has been printed from an offset on.
func (c *Console) Since(offset int) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return string(c.text[offset:])
}

// Process is a running QEMU.
type Process struct {
	// Input is the console's keyboard.
	Input io.Writer
	// Exited is closed once QEMU has ended, and all its output has reached the console. Err is then how it ended.
	Exited chan struct{}
	Err    error

	cmd *exec.Cmd
}

// Start runs a QEMU that has its serial port on standard input and output. QEMU ends with this program at the latest.
// If tpmDir is set, the machine has a TPM, which keeps its state there.
func Start(cmd *exec.Cmd, console *Console, tpmDir string) (_ *Process, err error) {
	var chip *tpm
	if tpmDir != "" {
		if chip, err = addTPM(cmd, tpmDir); err != nil {
			return nil, err
		}
	}
	cmd.Stdout, cmd.Stderr = console, console
	// In a group of its own, QEMU does not get the terminal's Ctrl-C, which would look like a device that has stopped.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		chip.kill()
		return nil, err
	}
	p := &Process{Input: input, Exited: make(chan struct{}), cmd: cmd}
	go func() {
		p.Err = cmd.Wait()
		chip.kill()
		close(p.Exited)
	}()
	return p, nil
}

// Kill cuts the power, and does not wait for Exited.
func (p *Process) Kill() { _ = p.cmd.Process.Kill() }
