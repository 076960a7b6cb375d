package qemu

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
)

// HasTPM reports whether the usual kernels for a GOARCH drive QEMU's TPM. Those for ARM know only chips on SPI or I2C.
func HasTPM(arch string) bool { return arch == "amd64" }

// CheckTPM fails if the program that emulates a TPM is missing.
func CheckTPM() error {
	if _, err := exec.LookPath("swtpm"); err != nil {
		return errors.New("the device needs a TPM, and swtpm is not installed: install the package swtpm")
	}
	return nil
}

// A tpm is a running swtpm.
type tpm struct {
	cmd *exec.Cmd
	// socket is QEMU's end of the connection.
	socket *os.File
}

// addTPM gives a QEMU that has yet to start a TPM 2.0. stateDir has what the chip keeps without power.
func addTPM(machine *exec.Cmd, stateDir string) (*tpm, error) {
	if err := os.MkdirAll(stateDir, 0o700); err != nil {
		return nil, err
	}
	// A pair of sockets needs no path, which would have to be short, and no wait for a listener.
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	chipsEnd := os.NewFile(uintptr(pair[0]), "swtpm")
	defer chipsEnd.Close()
	t := &tpm{socket: os.NewFile(uintptr(pair[1]), "swtpm")}
	t.cmd = exec.Command("swtpm", "socket", "--tpm2", "--tpmstate", "dir=.", "--ctrl", "type=unixio,clientfd=3")
	t.cmd.Dir, t.cmd.ExtraFiles = stateDir, []*os.File{chipsEnd}
	t.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	if err := t.cmd.Start(); err != nil {
		return nil, errors.Join(err, t.socket.Close())
	}
	machine.ExtraFiles = append(machine.ExtraFiles, t.socket)
	machine.Args = append(machine.Args, "-chardev", fmt.Sprintf("socket,id=swtpm,fd=%d", 2+len(machine.ExtraFiles)),
		"-tpmdev", "emulator,id=tpm,chardev=swtpm", "-device", "tpm-tis,tpmdev=tpm")
	return t, nil
}

// kill cuts the chip's power, if there is a chip.
func (t *tpm) kill() {
	if t != nil {
		_, _, _ = t.cmd.Process.Kill(), t.cmd.Wait(), t.socket.Close()
	}
}
