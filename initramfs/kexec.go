package initramfs

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// kexecFileLoad makes the system call itself, because u-root's kexec package brings the net package with it.
func kexecFileLoad(kernel, initramfs *os.File, cmdline string) error {
	text := append([]byte(cmdline), 0)
	if _, _, errno := unix.Syscall6(unix.SYS_KEXEC_FILE_LOAD, kernel.Fd(), initramfs.Fd(), uintptr(len(text)), uintptr(unsafe.Pointer(&text[0])), 0, 0); errno != 0 {
		return os.NewSyscallError("kexec_file_load", errno)
	}
	return nil
}
