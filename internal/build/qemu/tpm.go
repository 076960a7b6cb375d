package qemu

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
)

// CheckTPM fails if no TPM can be emulated for a GOARCH.
func CheckTPM(arch string) error {
	if _, err := exec.LookPath("swtpm"); err != nil {
		return errors.New("the device needs a TPM, and swtpm is not installed: install the package swtpm")
	}
	if arch == "riscv64" {
		return errors.New("the device needs a TPM, and Linux finds none on QEMU's riscv64 machine: test on the board, with `twinboot test --device`")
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
	model := "tpm-tis-device"
	if strings.HasSuffix(machine.Path, "x86_64") {
		model = "tpm-tis"
	}
	machine.ExtraFiles = append(machine.ExtraFiles, t.socket)
	machine.Args = append(machine.Args, "-chardev", fmt.Sprintf("socket,id=swtpm,fd=%d", 2+len(machine.ExtraFiles)),
		"-tpmdev", "emulator,id=tpm,chardev=swtpm", "-device", model+",tpmdev=tpm")
	return t, nil
}

// kill cuts the chip's power, if there is a chip.
func (t *tpm) kill() {
	if t != nil {
		_, _, _ = t.cmd.Process.Kill(), t.cmd.Wait(), t.socket.Close()
	}
}
