//go:build !arm64

package initramfs

import (
	"errors"
	"os"
)

func kexecLoad(kernel, initramfs, deviceTree *os.File, cmdline string) error {
	if deviceTree != nil {
		return errors.New("kexec takes a device tree only on arm64")
	}
	return kexecFileLoad(kernel, initramfs, cmdline)
}
