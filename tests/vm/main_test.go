// Package vm shows what happens at boot, in QEMU. Run it with `make test-vm`.
package vm

import (
	"testing"

	"github.com/twinboot/twinboot/internal/rig"
)

// quickly turns off hardening and self-tests that take a third of an emulated boot.
const quickly = "cryptomgr.notests mitigations=off rodata=off init_on_alloc=0 initcall_blacklist=tracer_init_tracefs,trace_eval_init,init_kprobe_trace "

// throughUBoot makes a device that boots as a real one does, unless setup says
// otherwise, and runs its test beside others.
func throughUBoot(t *testing.T, board rig.Board, setup rig.Setup) *rig.Device {
	t.Parallel()
	setup.Cmdline = quickly + setup.Cmdline
	return rig.NewDevice(t, board, setup)
}

// direct makes an arm64 device that boots without U-Boot.
func direct(t *testing.T, setup rig.Setup) *rig.Device {
	setup.Direct = true
	return throughUBoot(t, rig.ARM64, setup)
}
