package rig

import (
	"os"
	"slices"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/parttable"
)

// Partition opens a partition of the device's disk, by name or number.
func (d *Device) Partition(ref string) *blockdev.File {
	d.t.Helper()
	disk, err := blockdev.Open(d.Path("disk.img"), os.O_RDWR)
	check(d.t, err)
	d.t.Cleanup(func() { _ = disk.Close() })
	table, err := parttable.Read(disk, 0)
	check(d.t, err)
	entry := table[slices.IndexFunc(table, func(p parttable.Partition) bool { return p.Is(ref) })]
	part, err := disk.Part(entry.Start, entry.Size)
	check(d.t, err)
	return part
}

// ReadPartition returns all of a partition.
func (d *Device) ReadPartition(ref string) []byte {
	d.t.Helper()
	part := d.Partition(ref)
	content := make([]byte, part.Size())
	_, err := part.ReadAt(content, 0)
	check(d.t, err)
	return content
}

// SavePartition copies a partition to a file, for other tools to judge.
func (d *Device) SavePartition(ref string) string {
	d.t.Helper()
	path := d.Path(ref + ".part")
	writeFile(d.t, path, d.ReadPartition(ref), 0o644)
	return path
}

// Overwrite changes a partition behind the device's back.
func (d *Device) Overwrite(ref string, offset int64, content []byte) {
	d.t.Helper()
	_, err := d.Partition(ref).WriteAt(content, offset)
	check(d.t, err)
}
