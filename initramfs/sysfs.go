package initramfs

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/parttable"
)

// A disk is a whole block device, as sysfs shows it.
type disk struct {
	node string
	// path is its place below /sys/devices.
	path       string
	removable  bool
	partitions []partition
	// tableUnseen is true if those are ones that the kernel has not found.
	tableUnseen bool
}

type partition struct {
	parttable.Partition
	node string
}

func (d disk) String() string { return d.node + " (" + d.path + ")" }

func (d disk) find(ref config.Partition) *partition {
	if i := slices.IndexFunc(d.partitions, func(p partition) bool { return p.Is(string(ref)) }); i >= 0 {
		return &d.partitions[i]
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

// isAt matches the disk's node, or any run of whole names in its path.
func (d disk) isAt(pin string) bool {
	part := strings.Trim(strings.TrimPrefix(strings.TrimPrefix(pin, "/sys"), "/devices"), "/")
	return pin == d.node || strings.Contains("/"+d.path+"/", "/"+part+"/")
}

func (d disk) isUSB() bool {
	return slices.ContainsFunc(strings.Split(d.path, "/"), func(name string) bool {
		bus, ok := strings.CutPrefix(name, "usb")
		_, err := strconv.Atoi(bus)
		return ok && err == nil
	})
}

func scanDisks(sysBlock string) []disk {
	entries, _ := os.ReadDir(sysBlock)
	var disks []disk
	for _, entry := range entries {
		dir := filepath.Join(sysBlock, entry.Name())
		link, _ := os.Readlink(dir)
		_, path, _ := strings.Cut(link, "devices/")
		// Namespaces of an NVMe drive with multipath are the only real disks called virtual.
		if strings.HasPrefix(path, "virtual/block/") {
			continue
		}
		d := disk{
			node: "/dev/" + strings.ReplaceAll(entry.Name(), "!", "/"), path: path,
			// The kernel calls SD cards fixed.
			removable: readLine(dir+"/removable") == "1" || readLine(dir+"/device/type") == "SD",
		}
		children, _ := os.ReadDir(dir)
		for _, child := range children {
			if strings.HasPrefix(child.Name(), entry.Name()) {
				if p := readPartition(filepath.Join(dir, child.Name())); p.Number > 0 {
					d.partitions = append(d.partitions, p)
				}
			}
		}
		disks = append(disks, d)
	}
	return disks
}

func readPartition(dir string) (p partition) {
	for line := range strings.SplitSeq(readLine(dir+"/uevent"), "\n") {
		switch key, value, _ := strings.Cut(line, "="); key {
		case "DEVNAME":
			p.node = "/dev/" + value
		case "PARTNAME":
			p.Name = value
		case "PARTN":
			p.Number, _ = strconv.Atoi(value)
		}
	}
	return p
}
