package doctor

import (
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/encrypted"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/state/config"
)

func (e *examination) checkData() string {
	ref := e.Baked.Partitions.Data
	if ref == "" {
		return "there is no data partition, so changes to the root stay in memory"
	}
	if missing := e.missingRoom(ref); missing > 0 && !config.LayoutOf(e.Baked.Board).IsRawFlash() {
		e.fault("use a larger card, or build the image with a smaller data_size in [build], or --data-size", "the card is too small for the image that was written to it: the data partition lacks %s", text.Size(missing))
		return ""
	}
	if !e.Baked.EncryptsData() {
		return e.checkFilesystem(ref)
	}
	encryption, weaknesses := encrypted.Describe(e.Device)
	for _, w := range weaknesses {
		e.warn(w.Remedy, "%s", w.Problem)
	}
	summary := "encrypted with " + encryption.Cipher + "; the key is sealed by " + encryption.Method
	switch {
	case encryption.Locked != "":
		e.fault(encrypted.LockedRemedy, "/data is locked: %s", encryption.Locked)
	case e.IsRunning():
		// That is the open volume.
		summary += "; " + e.checkFilesystem(config.Partition(e.Boot.Devices.Data))
	}
	return summary
}

func (e *examination) checkFilesystem(ref config.Partition) string {
	storage := config.LayoutOf(e.Baked.Board)
	repair := storage.DataRemedy()
	if e.HasLostData() {
		e.fault("reboot to have it repaired", device.LostData)
	} else if !storage.IsRawFlash() && !e.checkExt4(ref, repair) {
		return ""
	}
	if e.IsExposed() {
		e.warn(device.ExposureRemedy, "%s, so with two releases that share a file system UUID, writing one file there may overwrite another", device.Exposure)
	}
	e.checkDirectPaths()
	for _, c := range status.Conflicts(e.Device) {
		e.warn("see to it, and delete "+c.Folder, "%v", c)
	}
	var stat unix.Statfs_t
	if !e.IsRunning() || unix.Statfs("/data", &stat) != nil {
		return "it holds an ext4 without known damage"
	}
	free := int64(stat.Bavail) * int64(stat.Bsize) //nolint:unconvert // It is narrower on 32 bits.
	if e.Boot.Degraded {
		e.fault("if it is full, delete files and reboot; else "+repair, "changes are kept in memory: %s", strings.Join(e.Boot.Notes, "; "))
	} else if stat.Bavail < stat.Blocks/20 || stat.Ffree < stat.Files/20 {
		e.warn("delete files there", "/data is nearly full: %s and %d inodes are free", text.Size(free), stat.Ffree)
	}
	return text.Size(free) + " free"
}

// checkExt4 reports whether the partition is there.
func (e *examination) checkExt4(ref config.Partition, repair string) bool {
	part, release, err := e.OpenPartition(ref, os.O_RDONLY)
	if err != nil {
		e.fault(`correct partitions.data, or on an adopted board set it to ""`, "%v", err)
		return false
	}
	defer release()
	switch super, _ := superblock.Read(part); {
	case superblock.IsFAT(part):
		e.fault("correct partitions.data", "partition %s holds a FAT file system, and may be the boot partition", ref)
	case super.Type != superblock.Ext4:
		e.fault("check partitions.data; if that is right, `twinctl reset` erases the partition and makes an ext4", "partition %s holds no ext4", ref)
	case super.Ext4.HasOnlyIOErrors() && e.Boot.HasData && !e.Boot.Degraded:
		e.warn("put e2fsck into the image", "/data has had an I/O error, and has not been checked since")
	case super.Ext4.HasErrors():
		e.fault(repair, "the kernel has found damage in /data")
	case super.Ext4.HasChecksums():
		e.warn("unmount it, and run `tune2fs -O ^metadata_csum`", "/data has metadata checksums, with which one torn write can leave it unmountable")
	}
	return true
}

// missingRoom is how far a partition reaches past the end of the boot disk.
func (e *examination) missingRoom(ref config.Partition) int64 {
	disk, release, err := e.OpenDisk(os.O_RDONLY)
	if err != nil {
		return 0
	}
	defer func() { _ = release() }()
	p, _ := disk.Find(string(ref))
	return p.Start + p.Size - disk.Size()
}
