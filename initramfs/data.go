package initramfs

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/superblock"
)

// mountData returns where the data partition is mounted, or "" if it cannot be.
// It never formats: what is on a damaged partition may still be saved.
func (b *boot) mountData() string {
	b.supervisor.allow(0)
	err := b.modules.load(superblock.Ext4)
	if b.info.Devices.Data == "" {
		err = errors.New("the disk has no such partition")
	}
	if err == nil {
		err = mountAt(b.info.Devices.Data, dataMount, superblock.Ext4, "errors=remount-ro", unix.MS_NOATIME)
		if err != nil && mountAt(b.info.Devices.Data, dataMount, superblock.Ext4, "", unix.MS_RDONLY) == nil {
			return dataMount
		}
	}
	if err != nil {
		b.note("/data cannot be used, so changes stay in memory: %v: repair it with e2fsck", err)
		return ""
	}
	return dataMount
}
