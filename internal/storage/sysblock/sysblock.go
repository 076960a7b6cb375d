// Package sysblock lists block devices as sysfs shows them. u-root's block package is not used:
// it looks for a partition's name on every disk, where init must keep to the one that it started from.
package sysblock

import (
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/twinboot/twinboot/internal/storage/parttable"
)

// Disk is a whole block device.
type Disk struct {
	Node string
	// Path is its place below /sys/devices.
	Path       string
	Removable  bool
	Partitions []Partition
}

// Partition has its number and name, but not its extent.
type Partition struct {
	parttable.Partition
	Node string
}

func (d Disk) String() string { return d.Node + " (" + d.Path + ")" }

// IsUSB reports whether the disk is behind a USB controller.
func (d Disk) IsUSB() bool {
	return slices.ContainsFunc(strings.Split(d.Path, "/"), func(name string) bool {
		bus, ok := strings.CutPrefix(name, "usb")
		_, err := strconv.Atoi(bus)
		return ok && err == nil
	})
}

// IsAt matches the disk's node, or any run of whole names in its path.
func (d Disk) IsAt(pin string) bool {
	part := strings.Trim(strings.TrimPrefix(strings.TrimPrefix(pin, "/sys"), "/devices"), "/")
	return pin == d.Node || strings.Contains("/"+d.Path+"/", "/"+part+"/")
}

// ReadTable returns the partitions as the disk itself has them, and the size of the disk.
func (d Disk) ReadTable() (table []parttable.Partition, size int64) {
	disk, release, err := parttable.OpenDisk(d.Node, os.O_RDONLY)
	if err != nil {
		return nil, 0
	}
	defer func() { _ = release() }()
	return disk.Table, disk.Size()
}

// Named returns the disk with the names that only twinboot knows an MBR's partitions by.
func (d Disk) Named() Disk {
	if len(d.Partitions) == 0 || slices.ContainsFunc(d.Partitions, func(p Partition) bool { return p.Name != "" }) {
		return d
	}
	table, _ := d.ReadTable()
	d.Partitions = slices.Clone(d.Partitions)
	for i, p := range d.Partitions {
		if at := slices.IndexFunc(table, func(entry parttable.Partition) bool { return entry.Number == p.Number }); at >= 0 {
			d.Partitions[i].Name = table[at].Name
		}
	}
	return d
}

// Scan lists the disks, but not loop devices and the like.
func Scan() []Disk {
	entries, _ := os.ReadDir("/sys/block")
	var disks []Disk
	for _, entry := range entries {
		dir := filepath.Join("/sys/block", entry.Name())
		link, _ := os.Readlink(dir)
		_, path, _ := strings.Cut(link, "devices/")
		// Namespaces of an NVMe drive with multipath are virtual too, but elsewhere.
		// A direct read of ubiblock can crash a 32-bit kernel.
		if strings.HasPrefix(path, "virtual/block/") || strings.HasPrefix(entry.Name(), "ubiblock") {
			continue
		}
		d := Disk{
			Node: "/dev/" + strings.ReplaceAll(entry.Name(), "!", "/"), Path: path,
			// The kernel calls SD cards fixed.
			Removable: ReadLine(dir+"/removable") == "1" || ReadLine(dir+"/device/type") == "SD",
		}
		children, _ := os.ReadDir(dir)
		for _, child := range children {
			if strings.HasPrefix(child.Name(), entry.Name()) {
				if p := parsePartition(ReadLine(filepath.Join(dir, child.Name(), "uevent"))); p.Number > 0 {
					d.Partitions = append(d.Partitions, p)
				}
			}
		}
		disks = append(disks, d)
	}
	return disks
}

func parsePartition(uevent string) (p Partition) {
	p.Node, p.Name = path.Join("/dev", path.Clean("/"+Variable(uevent, "DEVNAME"))), Variable(uevent, "PARTNAME")
	p.Number, _ = strconv.Atoi(Variable(uevent, "PARTN"))
	return p
}

// Variable returns a value from the text of a uevent. The first counts, since a partition's name comes last, and could imitate another.
func Variable(uevent, name string) string {
	for line := range strings.SplitSeq(uevent, "\n") {
		if value, found := strings.CutPrefix(line, name+"="); found {
			return value
		}
	}
	return ""
}

// ReadLine reads a file of /sys or /proc. What cannot be read is empty.
func ReadLine(path string) string {
	content, _ := os.ReadFile(path)
	return strings.TrimSpace(string(content))
}
