// Package vm shows what happens at boot, in QEMU. Run it with `make test-vm`.
package vm

import (
	"testing"

	"github.com/twinboot/twinboot/internal/rig"
)

// direct makes a device that boots without U-Boot, and runs its test beside others.
func direct(t *testing.T, setup rig.Setup) *rig.Device {
	t.Parallel()
	setup.Direct = true
	return rig.NewDevice(t, rig.ARM64, setup)
}

// throughUBoot makes a device that boots as a real one does.
func throughUBoot(t *testing.T, board rig.Board, setup rig.Setup) *rig.Device {
	t.Parallel()
	return rig.NewDevice(t, board, setup)
}
