package initramfs

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/mkext4"
	"github.com/twinboot/twinboot/internal/record"
	"github.com/twinboot/twinboot/overlay"
)

// resetData carries out a factory reset, and returns where the data partition is
// then mounted. Each phase is stored before it begins, and can be repeated.
func (b *boot) resetData(plan overlay.Plan) string {
	if b.state.Reset.Phase == bootenv.ResetRequested {
		plan.Data = b.mountData()
		if err := b.prepareReset(plan); err != nil {
			b.note("the factory reset is called off, and nothing is erased: %v", err)
			b.setResetPhase(b.state.Record(b.info.Slot, bootenv.Cause{Code: "reset", Reason: "the factory reset was called off: " + oneLine(err.Error())}), "")
			return plan.Data
		}
		if !b.setResetPhase(b.state, bootenv.ResetWiping) {
			return plan.Data
		}
		_ = unix.Unmount(dataMount, 0)
	}
	logf(levelNotice, "factory reset: erasing /data")
	plan.Data = dataMount
	err := b.replaceData(plan)
	if err == nil && !b.setResetPhase(b.state, "") {
		err = errors.New("its end cannot be stored")
	}
	if err != nil {
		// The next boot wipes again, so nothing may be entrusted to the partition now.
		_ = unix.Unmount(dataMount, 0)
		b.note("the factory reset is not finished, so changes stay in memory: %v", err)
		return ""
	}
	if err := b.env.EraseStash(); err != nil {
		b.note("a copy of the kept files stays on the state partition: %v", err)
	}
	logf(levelNotice, "factory reset: done")
	return dataMount
}

func (b *boot) setResetPhase(state bootenv.State, phase bootenv.ResetPhase) bool {
	state.Reset = bootenv.Reset{Phase: phase}
	return b.store(state)
}

// prepareReset sets the files to keep aside.
func (b *boot) prepareReset(plan overlay.Plan) error {
	if err := b.checkOnlyUserData(); err != nil {
		return err
	}
	var kept overlay.Kept
	if plan.Data == "" {
		// A reset is how a ruined partition is repaired. If an earlier one ruined it, its stash still holds.
		logf(levelWarning, "factory reset: no file can be read to be kept")
		if b.env.Unstash(&kept) == nil {
			return nil
		}
		return b.env.Stash(kept)
	}
	patterns := slices.Concat(b.state.Reset.Keep, b.conf.Reset.Keep)
	kept, err := overlay.Gather(plan, patterns)
	if err != nil && !errors.Is(err, overlay.ErrTooMuchToKeep) && !isWritable(plan.Data) {
		b.note("factory reset: /data is damaged, and not all that should be kept can be read: %v", err)
		err = nil
	}
	if err := cmp.Or(err, b.env.CheckStash(kept, patterns)); err != nil {
		return err
	}
	return b.env.Stash(kept)
}

// checkOnlyUserData guards against a configuration that calls the boot partition data.
func (b *boot) checkOnlyUserData() error {
	device, err := blockdev.Open(b.info.Devices.Data, os.O_RDONLY)
	if err != nil {
		return fmt.Errorf("the data partition: %w", err)
	}
	defer device.Close()
	start := make([]byte, 512)
	_, _ = device.ReadAt(start, 0)
	holdsBoot := bytes.HasSuffix(start, []byte{0x55, 0xaa}) // FAT, or a whole disk.
	for _, name := range []string{"boot.scr", "boot/boot.scr", "extlinux/extlinux.conf", "boot/extlinux/extlinux.conf", "uboot.env"} {
		_, err := os.Stat(filepath.Join(dataMount, name))
		holdsBoot = holdsBoot || err == nil
	}
	switch {
	case holdsBoot:
		return fmt.Errorf("%s seems to hold boot files", b.info.Devices.Data)
	case device.Size() < mkext4.MinSize:
		return fmt.Errorf("%s is too small for a file system", b.info.Devices.Data)
	}
	return nil
}

func (b *boot) replaceData(plan overlay.Plan) error {
	var kept overlay.Kept
	if err := b.env.Unstash(&kept); errors.Is(err, record.ErrMissing) || errors.Is(err, record.ErrDamaged) {
		b.note("factory reset: the copy of the files to keep %v", err)
	} else if err != nil {
		return err
	}
	device, err := blockdev.Open(b.info.Devices.Data, os.O_RDWR|os.O_EXCL)
	if err != nil {
		return err
	}
	if err = b.wipe(device); err == nil {
		err = mkext4.Format(device, randomUUID(), "twinboot-data")
	}
	if err := errors.Join(err, device.Close()); err != nil {
		return err
	}
	if b.mountData() == "" {
		return errors.New("the new file system does not mount")
	}
	// Only a fault of the medium may pass. Any other would have each boot wipe again.
	if err = kept.Restore(plan); err != nil && !errors.Is(err, unix.EIO) {
		b.note("factory reset: not all kept files are back: %v", err)
		return nil
	}
	return err
}

// wipe leaves only zeros. Discarding is quick and reaches the flash's spare
// blocks, but promises nothing, so whatever still reads as data is overwritten.
func (b *boot) wipe(device *blockdev.File) error {
	const stride, chunk = 256 << 20, 1 << 20
	old, zeros := blockdev.Buffer(chunk), blockdev.Buffer(chunk)
	for offset := int64(0); offset < device.Size(); offset += chunk {
		if offset%stride == 0 {
			span := [2]uint64{uint64(offset), uint64(min(stride, device.Size()-offset))}
			for _, command := range []uintptr{unix.BLKSECDISCARD, unix.BLKDISCARD} {
				if _, _, errno := unix.Syscall(unix.SYS_IOCTL, device.OS().Fd(), command, uintptr(unsafe.Pointer(&span))); errno == 0 {
					break
				}
			}
		}
		n := min(chunk, device.Size()-offset)
		if _, err := device.ReadAt(old[:n], offset); err != nil || !bytes.Equal(old[:n], zeros[:n]) {
			if _, err := device.WriteAt(zeros[:n], offset); err != nil {
				return err
			}
		}
		b.supervisor.allow(0)
	}
	return device.Sync()
}

// randomUUID does not wait for entropy: nothing depends on the UUID being secret.
func randomUUID() (uuid [16]byte) {
	if source, err := os.Open("/dev/urandom"); err == nil {
		_, _ = io.ReadFull(source, uuid[:])
		_ = source.Close()
	}
	return uuid
}
