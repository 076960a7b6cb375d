package initramfs

import (
	"os"
	"slices"

	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
)

// A disk is a candidate for the boot disk.
type disk struct {
	sysblock.Disk
	// tableUnseen is true if its partitions are ones that the kernel has not found.
	tableUnseen bool
}

func scanDisks() (disks []disk) {
	for _, d := range sysblock.Scan() {
		disks = append(disks, disk{Disk: d.Named()})
	}
	return disks
}

func (d disk) find(ref config.Partition) *sysblock.Partition {
	if i := slices.IndexFunc(d.Partitions, func(p sysblock.Partition) bool { return p.Is(string(ref)) }); i >= 0 {
		return &d.Partitions[i]
	}
	return nil
}

// has reports whether a partition is there yet, on this disk or by its path.
func (d disk) has(ref config.Partition) bool {
	if !ref.IsPath() {
		return d.find(ref) != nil
	}
	_, err := os.Stat(string(ref))
	return err == nil
}
