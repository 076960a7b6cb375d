package initramfs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/boot/reset"
	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/medium"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/overlay"
)

// resetData carries out a factory reset, and returns where the data partition is then mounted.
func (b *boot) resetData(plan overlay.Plan) string {
	data := &dataPartition{b.machine, plan}
	switch kept, done, err := reset.Run(b.chooser, b.info.Slot, b.Config.Reset.Keep, data); {
	case err != nil:
		_ = unix.Unmount(dataMount, 0)
		b.Note("the factory reset is not finished, so changes stay in memory: %v", err)
		files, _ := b.unwrap(kept)
		return keepInMemory(plan, files)
	case done:
		logf(levelNotice, "factory reset: done")
	}
	return data.plan.Data
}

// keepInMemory stands in for a partition that cannot be made anew, so that the device still has its keys and its name.
func keepInMemory(plan overlay.Plan, kept overlay.Kept) string {
	if mountAt("tmpfs", dataMount, "tmpfs", "mode=0755", 0) != nil {
		return ""
	}
	plan.Data = dataMount
	_ = kept.Restore(plan)
	return dataMount
}

// A dataPartition is the kernel's side of a reset. Its plan says where it is mounted.
type dataPartition struct {
	*machine
	plan overlay.Plan
}

func (d *dataPartition) Gather(patterns []string) (kept keptFiles, ruined bool, err error) {
	d.plan.Data = d.mountData()
	if err := d.storage.mayErase(); err != nil {
		return kept, false, err
	}
	var files overlay.Kept
	if ruined = d.plan.Data == ""; !ruined {
		files, err = overlay.Gather(d.plan, patterns)
	}
	if err != nil && !errors.Is(err, overlay.ErrTooMuchToKeep) && (!medium.IsWritableData(d.plan.Data) || d.Devices.DataErrors() > 0) {
		d.Note("factory reset: /data is damaged, and not all that should be kept can be read: %v", err)
		err = nil
	}
	if err == nil {
		kept, err = d.wrap(files)
	}
	return kept, ruined, err
}

func (d *dataPartition) Erase(thorough bool) ([]int64, error) {
	logf(levelNotice, "factory reset: erasing /data")
	_ = unix.Unmount(dataMount, 0)
	return d.storage.erase(thorough)
}

func (d *dataPartition) Restore(kept keptFiles) error {
	d.plan.Data = d.mountData()
	if !medium.IsWritableData(d.plan.Data) {
		return errors.New("the new file system does not mount, or takes no writes")
	}
	// Only a fault of the medium may pass. Any other would have each boot wipe again.
	files, err := d.unwrap(kept)
	if err != nil && !d.encrypted.wasLocked {
		// The sealed copy is the only one, so the next boot gets a try too.
		d.encrypted.Obstacle = resetUnderway
		return fmt.Errorf("the files to keep cannot be unsealed: %w", err)
	}
	if err == nil {
		err = files.Restore(d.plan)
	}
	if err != nil && !errors.Is(err, unix.EIO) {
		d.Note("factory reset: not all kept files are back: %v", err)
		return nil
	}
	return err
}

func (m onPartitions) erase(thorough bool) ([]int64, error) {
	device, err := blockdev.Open(m.Devices.Data, os.O_RDWR|os.O_EXCL)
	if err != nil {
		return nil, err
	}
	unerased, err := reset.Format(device, thorough, m.Progress)
	return unerased, errors.Join(err, device.Close())
}

// mayErase guards against a configuration that calls the boot partition data.
func (m onPartitions) mayErase() error {
	device, err := blockdev.Open(m.Devices.Data, os.O_RDONLY)
	if err != nil {
		return fmt.Errorf("the data partition: %w", err)
	}
	defer device.Close()
	start := make([]byte, 512)
	_, _ = device.ReadAt(start, 0)
	switch {
	case parttable.IsBootSector(start) || dataHasBootFiles(): // The first is FAT, or a whole disk.
		return fmt.Errorf("%s seems to hold boot files", m.Devices.Data)
	case device.Size() < ext4.MinSize:
		return fmt.Errorf("%s is too small for a file system", m.Devices.Data)
	}
	return nil
}

func dataHasBootFiles() bool {
	return slices.ContainsFunc([]string{"boot.scr", "boot/boot.scr", "extlinux/extlinux.conf", "boot/extlinux/extlinux.conf", "uboot.env"}, func(name string) bool {
		_, err := os.Stat(filepath.Join(dataMount, name))
		return err == nil
	})
}
