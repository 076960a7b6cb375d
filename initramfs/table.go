package initramfs

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/parttable"
	"github.com/twinboot/twinboot/internal/sysblock"
)

// growDataPartition gives the data partition the rest of a card that is larger than its image.
func (b *boot) growDataPartition(d disk) error {
	data := d.find(b.Config.Partitions.Data)
	if data == nil {
		return nil
	}
	bytesIn := func(name, attribute string) int64 {
		sectors, _ := strconv.ParseInt(sysblock.ReadLine("/sys/class/block/"+path.Base(name)+"/"+attribute), 10, 64)
		return sectors * 512
	}
	part := data.Partition
	part.Start, part.Size = bytesIn(data.Node, "start"), bytesIn(data.Node, "size")
	const leastGain = 8 << 20
	if bytesIn(d.Node, "size")-part.Start-part.Size < leastGain {
		return nil
	}
	whole, err := blockdev.Open(d.Node, os.O_RDWR)
	if err != nil {
		return err
	}
	defer whole.Close()
	grown, err := parttable.Grow(whole, whole.SectorSize(), part)
	if err != nil || grown == part {
		return err
	}
	logf(levelNotice, "the data partition grows to %d MiB", grown.Size>>20)
	change := unix.BlkpgPartition{Start: grown.Start, Length: grown.Size, Pno: int32(grown.Number)}
	request := unix.BlkpgIoctlArg{Op: unix.BLKPG_RESIZE_PARTITION, Datalen: int32(unsafe.Sizeof(change)), Data: (*byte)(unsafe.Pointer(&change))}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, whole.OS().Fd(), unix.BLKPG, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("tell the kernel: %w", errno)
	}
	return nil
}

// readUnseenTables fills in the partitions of disks where the kernel found none,
// which a power cut while the primary GPT is written leads to.
func readUnseenTables(disks []disk) {
	for i := range disks {
		d := &disks[i]
		if len(d.Partitions) > 0 {
			continue
		}
		if whole, err := blockdev.Open(d.Node, os.O_RDONLY); err == nil {
			table, _ := parttable.Read(whole, whole.SectorSize())
			for _, p := range table {
				d.Partitions, d.tableUnseen = append(d.Partitions, sysblock.Partition{Partition: p}), true
			}
			_ = whole.Close()
		}
	}
}

// repairTable always returns an error, because the disk must be looked at again.
func repairTable(d disk) error {
	whole, err := blockdev.Open(d.Node, os.O_RDWR)
	if err != nil {
		return err
	}
	defer whole.Close()
	repaired, err := parttable.Repair(whole, whole.SectorSize())
	if repaired {
		logf(levelWarning, "repaired the GPT of %s from its backup", d.Node)
		err = unix.IoctlSetInt(int(whole.OS().Fd()), unix.BLKRRPART, 0)
	}
	return errors.Join(fmt.Errorf("the kernel sees no partitions on %v", d), err)
}
