// Package initramfs is PID 1 of a device: it chooses a slot, assembles the root
// and hands over. docs/boot-contract.md describes its steps.
package initramfs

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	"github.com/u-root/u-root/pkg/mount"
	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/boot/chooser"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
)

// Mount points. systemd leaves /run/initramfs alone until the very end of a
// shutdown, and then remounts it read-only, which is what leaves /data clean.
const (
	slotMount   = bootinfo.Dir + "/" + bootinfo.SlotDir
	memoryMount = bootinfo.Dir + "/memory"
	dataMount   = "/run/initramfs/data"
	otherMount  = "/other"
	newRoot     = "/sysroot"
)

// failurePause keeps a device that cannot boot from spinning, and its message on the screen.
const failurePause = 10 * time.Second

// A boot joins the machine with the decision of which slot it runs. The chooser calls the machine, and never the reverse.
type boot struct {
	*machine
	chooser *chooser.Boot
}

// Main runs the boot, and never returns. Anywhere but as PID 1 of an initramfs,
// it exits before it has changed anything.
func Main() {
	if len(os.Args) == 2 && os.Args[0] == guardName && os.Getppid() == 1 {
		if err := runGuard(os.Args[1]); err != nil {
			logf(levelError, "guard: %v", err)
		}
		os.Exit(0)
	}
	if inRAM, _ := mount.IsTmpRamfs("/"); os.Getpid() != 1 || !inRAM {
		fmt.Fprintln(os.Stderr, "init: this program runs only as PID 1 of an archive made by `twinboot initramfs`")
		os.Exit(1)
	}
	// A boot allocates little, and collecting it costs more than it frees.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(24 << 20)
	b := &boot{machine: newMachine()}
	err := recovering(b.run)
	if errors.Is(err, chooser.ErrChooseAgain) {
		logf(levelError, "%v", err)
		b.supervisor.reboot()
	}
	logf(levelError, "cannot boot: %v", err)
	recovers := b.Config.Recovery && errors.Is(err, chooser.ErrNoSlot)
	if recovers {
		_ = recovering(func() error { b.recoverFromStick(); return nil })
	}
	if hasShell := b.rescue(); !hasShell && !recovers {
		time.Sleep(failurePause)
	}
	b.supervisor.reboot()
}

// recovering turns a panic into an error. A kernel whose PID 1 dies may hang for good.
func recovering(step func() error) (err error) {
	defer func() {
		if problem := recover(); problem != nil {
			err = fmt.Errorf("a bug in init: %v", problem)
		}
	}()
	return step()
}

// run has the steps of a boot, in their order. It returns only if the boot fails.
func (b *boot) run() error {
	if err := b.setUp(); err != nil {
		return err
	}
	b.rescueIfAsked()
	b.installIfInstaller()
	bootDisk, err := b.storage.find()
	if err != nil {
		return err
	}
	if err := b.openState(bootDisk); err != nil {
		return err
	}
	slot, err := b.chooseSlot()
	if err != nil {
		return err
	}
	if err := b.enterOwnKernel(slot); err != nil {
		return err
	}
	b.takePolicy()
	mustSettle, err := b.chooser.CountBoot(slot.Name, b.Config.Fallback.Boots)
	if err != nil {
		return err
	}
	if err := b.growDataPartition(bootDisk); err != nil {
		b.Note("the data partition does not fill the disk: %v", err)
	}
	if err := b.unlockData(slot); err != nil {
		return err
	}
	if err := b.assembleRoot(slot); err != nil {
		return err
	}
	if err := b.finishUnlocking(slot); err != nil {
		return err
	}
	if err := b.checkAfterShortBoots(slot); err != nil {
		return err
	}
	b.protectIdleSlot(slot)
	if err := mountAt(bootinfo.Dir, bootinfo.SpareDir, "", "", unix.MS_BIND|unix.MS_REC); err != nil {
		b.Note("%v", err)
	}
	b.leaveGuard(slot, mustSettle)
	err = b.switchRoot(slot)
	b.chooser.Store(b.chooser.State.Fail(slot.Name, bootenv.Cause{Code: "init", Reason: err.Error()}))
	return err
}
