package update

import (
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/parttable"
	"github.com/twinboot/twinboot/internal/sysblock"
)

// openPartition opens a partition that the configuration names.
func (d *Device) openPartition(ref config.Partition, flags int) (blockdev.Device, func(), error) {
	if d.bootDir == "" {
		part, err := d.disk.Open(ref.OnDisk())
		return part, func() {}, err
	}
	node, err := d.findNode(ref)
	if err != nil {
		return nil, nil, err
	}
	file, err := blockdev.Open(node, flags)
	return file, func() { _ = file.Close() }, err
}

// findNode looks only on the disk that has the slots, since a clone has the same names.
func (d *Device) findNode(ref config.Partition) (string, error) {
	if ref.IsPath() {
		return string(ref), nil
	}
	for _, disk := range sysblock.Scan() {
		if !slices.ContainsFunc(disk.Partitions, func(p sysblock.Partition) bool { return p.Node == d.boot.Devices.A }) {
			continue
		}
		if i := slices.IndexFunc(disk.Partitions, func(p sysblock.Partition) bool { return p.Is(string(ref)) }); i >= 0 {
			return disk.Partitions[i].Node, nil
		}
	}
	return "", fmt.Errorf("the boot disk has %w %q", parttable.ErrNoPartition, ref)
}
