// Package parttable reads partition tables, and makes the two changes to one that a device makes by itself.
// go-diskfs writes a new GPT on the build host, and does not serve here: it would add to init, knows no logical
// MBR partitions, and always puts a GPT's entries at sector 2, where some boards have their bootloader.
package parttable

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

var le = binary.LittleEndian

// Partition is one entry. Start and Size are in bytes.
type Partition struct {
	Number      int
	Name        string
	Start, Size int64
	// Bootable is true if the table marks it for a bootloader or the firmware.
	Bootable bool
}

// MayBoot reports whether a bootloader would look at it. Without a mark, U-Boot takes the first.
func (p Partition) MayBoot() bool { return p.Bootable || p.Number == 1 }

// Is reports whether ref is the partition's name or number.
func (p Partition) Is(ref string) bool {
	return ref != "" && ref == p.Name || ref == strconv.Itoa(p.Number)
}

func sectorSizes(known int64) []int64 {
	if known == 0 {
		return []int64{512, 4096}
	}
	return []int64{known}
}

// Read returns a disk's partitions. A sectorSize of 0 is found by trying.
func Read(disk blockdev.Device, sectorSize int64) ([]Partition, error) {
	layout, err := ReadLayout(disk, sectorSize)
	return layout.Partitions, err
}

// Layout is a disk's partitions, and the GPT that they came from, if any.
type Layout struct {
	Partitions []Partition
	gpt        *gpt
	isPrimary  bool
}

// ReadLayout is Read for a caller that must also keep clear of the GPT.
func ReadLayout(disk blockdev.Device, sectorSize int64) (Layout, error) {
	sizes := sectorSizes(sectorSize)
	// A card that was flashed with an MBR image may still end in an old GPT.
	mbr, isMBR := readMBR(disk, sizes[0])
	if isMBR {
		return Layout{Partitions: mbr}, nil
	}
	for _, size := range sizes {
		if table, isPrimary := findGPT(disk, size); table != nil {
			return Layout{table.partitions(), table, isPrimary}, nil
		}
	}
	return Layout{}, errors.New("no valid partition table")
}

// Disk is an open disk or image, with its table.
type Disk struct {
	blockdev.Lockable
	Path  string
	Table []Partition
}

// OpenDisk opens a disk with the given os.O_ flags, and reads its table.
func OpenDisk(path string, flags int) (disk Disk, release func() error, err error) {
	file, err := blockdev.Open(path, flags)
	if err != nil {
		return Disk{}, nil, err
	}
	table, err := Read(file, file.SectorSize())
	if err != nil {
		_ = file.Close()
		return Disk{}, nil, fmt.Errorf("%s: %w: use a whole disk, such as one made by `twinboot image`", path, err)
	}
	return Disk{Lockable: file, Path: path, Table: table}, file.Close, nil
}

// ErrNoPartition means that a disk lacks a partition.
var ErrNoPartition = errors.New("no partition")

// Find returns a partition by its name or number.
func (d Disk) Find(ref string) (Partition, bool) {
	if i := slices.IndexFunc(d.Table, func(p Partition) bool { return p.Is(ref) }); i >= 0 {
		return d.Table[i], true
	}
	return Partition{}, false
}

// Open returns a window on a partition.
func (d Disk) Open(ref string) (blockdev.Device, error) {
	p, found := d.Find(ref)
	if !found {
		var names []string
		for _, p := range d.Table {
			names = append(names, strings.TrimSpace(fmt.Sprint(p.Number, " ", p.Name)))
		}
		return nil, fmt.Errorf("it has %w %q, only %s", ErrNoPartition, ref, strings.Join(names, ", "))
	}
	if p.Start < 0 || p.Size < 0 || p.Size > d.Size()-p.Start {
		return nil, fmt.Errorf("partition %q: the disk is cut short, at %d bytes", ref, d.Size())
	}
	return blockdev.Window(d, p.Start, p.Size), nil
}
