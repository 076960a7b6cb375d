package envpart

import (
	"bytes"

	"github.com/twinboot/twinboot/internal/blockdev"
)

// The partition's room between and behind the two state copies.
const (
	kernelOffset = 0x10000
	sectorSize   = 4096
)

// SetFactoryKernel notes the release of the kernel on the boot partition, for
// installs into a disk that is not running.
func (e *Env) SetFactoryKernel(release string) error {
	sector := make([]byte, sectorSize)
	copy(sector, "kernel="+release)
	return blockdev.WriteChecked(e.medium, sector, kernelOffset)
}

// FactoryKernel returns that release, or "" if it is unknown.
func (e *Env) FactoryKernel() string {
	sector := make([]byte, sectorSize)
	_, err := e.medium.ReadAt(sector, kernelOffset)
	if release, ok := bytes.CutPrefix(sector, []byte("kernel=")); ok && err == nil {
		return string(bytes.TrimRight(release, "\x00"))
	}
	return ""
}
