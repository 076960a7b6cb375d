package parttable

import (
	"bytes"
	"hash/crc32"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// Offsets in a GPT header, and in an entry.
const (
	atHeaderSize, atHeaderCRC, atOwnLBA, atOtherLBA, atLastUsable = 12, 16, 24, 32, 48
	atEntriesLBA, atEntryCount, atEntrySize, atEntriesCRC         = 72, 80, 84, 88
	atFirstLBA, atLastLBA, atAttributes, atName                   = 32, 40, 48, 56
)

const atFirstUsable, atPartitionGUID = 40, 16

const legacyBootable = 1 << 2

// bootTypes are the GUIDs of the EFI system partition and the BIOS boot partition, as they are stored.
var bootTypes = []string{"\x28\x73\x2a\xc1\x1f\xf8\xd2\x11\xba\x4b\x00\xa0\xc9\x3e\xc9\x3b", "Hah!IdontNeedEFI"}

const (
	entrySize = 128
	alignment = 1 << 20
)

type gpt struct {
	disk            blockdev.Device
	sectorSize      int64
	header, entries []byte
}

func findGPT(disk blockdev.Device, sectorSize int64) (table *gpt, isPrimary bool) {
	if table = readGPT(disk, sectorSize, 1); table != nil {
		return table, true
	}
	if table = readGPT(disk, sectorSize, disk.Size()/sectorSize-1); table != nil {
		return table, false
	}
	// On a larger card that has yet to grow, the backup is where the image ended, which the protective MBR tells.
	if protective := parseEntries(readSector(disk, 0), sectorSize)[0]; protective.kind == typeProtective {
		table = readGPT(disk, sectorSize, protective.size/sectorSize)
	}
	return table, false
}

func readGPT(disk blockdev.Device, sectorSize, lba int64) *gpt {
	g := &gpt{disk: disk, sectorSize: sectorSize, header: make([]byte, sectorSize)}
	if _, err := disk.ReadAt(g.header, lba*sectorSize); err != nil || !bytes.HasPrefix(g.header, []byte("EFI PART")) {
		return nil
	}
	size, count := int64(le.Uint32(g.header[atHeaderSize:])), le.Uint32(g.header[atEntryCount:])
	if size < 92 || size > sectorSize || count > 1024 || le.Uint32(g.header[atEntrySize:]) != entrySize ||
		g.headerCRC() != le.Uint32(g.header[atHeaderCRC:]) || g.field(atOwnLBA) != lba {
		return nil
	}
	g.entries = make([]byte, count*entrySize)
	if _, err := disk.ReadAt(g.entries, g.field(atEntriesLBA)*sectorSize); err != nil || crc32.ChecksumIEEE(g.entries) != le.Uint32(g.header[atEntriesCRC:]) {
		return nil
	}
	return g
}

func (g *gpt) field(at int) int64      { return int64(le.Uint64(g.header[at:])) }
func (g *gpt) set(at int, value int64) { le.PutUint64(g.header[at:], uint64(value)) }
func (g *gpt) lastLBA() int64          { return g.disk.Size()/g.sectorSize - 1 }
func (g *gpt) entrySectors() int64 {
	return blockdev.RoundUp(int64(len(g.entries)), g.sectorSize) / g.sectorSize
}

func (g *gpt) headerCRC() uint32 {
	header := slices.Clone(g.header[:le.Uint32(g.header[atHeaderSize:])])
	le.PutUint32(header[atHeaderCRC:], 0)
	return crc32.ChecksumIEEE(header)
}

func (g *gpt) partitions() []Partition {
	var partitions []Partition
	for i := range len(g.entries) / entrySize {
		e := g.entries[i*entrySize:][:entrySize]
		if [16]byte(e) == [16]byte{} {
			continue
		}
		var units []uint16
		for unit := range slices.Chunk(e[atName:], 2) {
			units = append(units, le.Uint16(unit))
		}
		name, _, _ := strings.Cut(string(utf16.Decode(units)), "\x00")
		first, last := int64(le.Uint64(e[atFirstLBA:])), int64(le.Uint64(e[atLastLBA:]))
		bootable := e[atAttributes]&legacyBootable != 0 || slices.Contains(bootTypes, string(e[:16]))
		partitions = append(partitions, Partition{i + 1, name, first * g.sectorSize, (last - first + 1) * g.sectorSize, bootable})
	}
	return partitions
}

// store writes one copy of the table, durably.
func (g *gpt) store(ownLBA, otherLBA, entriesLBA int64) error {
	g.set(atOwnLBA, ownLBA)
	g.set(atOtherLBA, otherLBA)
	g.set(atEntriesLBA, entriesLBA)
	le.PutUint32(g.header[atEntriesCRC:], crc32.ChecksumIEEE(g.entries))
	le.PutUint32(g.header[atHeaderCRC:], g.headerCRC())
	if _, err := g.disk.WriteAt(g.entries, entriesLBA*g.sectorSize); err != nil {
		return err
	}
	if _, err := g.disk.WriteAt(g.header, ownLBA*g.sectorSize); err != nil {
		return err
	}
	return g.disk.Sync()
}

// NumberOf returns the number of the GPT's partition that has this GUID, or 0.
func NumberOf(disk blockdev.Device, sectorSize int64, guid string) int {
	id, err := ParseGUID(guid)
	if g, _ := findGPT(disk, sectorSize); err == nil && g != nil {
		for _, p := range g.partitions() {
			if bytes.HasPrefix(g.entries[(p.Number-1)*entrySize+atPartitionGUID:], id) {
				return p.Number
			}
		}
	}
	return 0
}

// OverlapsTable reports whether some bytes before the first partition are part of the table. If that is damaged, they may be.
func (d Disk) OverlapsTable(start, size int64) bool {
	if _, isMBR := readMBR(d, 512); isMBR {
		return start < 512
	}
	for _, sectorSize := range sectorSizes(0) {
		if g := readGPT(d, sectorSize, 1); g != nil {
			return start < sectorSize || g.overlaps(start, size)
		}
	}
	return true
}

// OverlapsGPT reports whether some bytes are part of an intact copy of the GPT that a disk goes by.
func (l Layout) OverlapsGPT(start, size int64) bool {
	g := l.gpt
	// Only bytes behind the room for partitions are worth reading the backup for.
	if l.isPrimary && start+size > (g.field(atLastUsable)+1)*g.sectorSize {
		g = readGPT(g.disk, g.sectorSize, g.field(atOtherLBA))
	}
	return g != nil && g.overlaps(start, size)
}

func (g *gpt) overlaps(start, size int64) bool {
	reaches := func(lba, sectors int64) bool {
		return start < (lba+sectors)*g.sectorSize && lba*g.sectorSize < start+size
	}
	return reaches(g.field(atOwnLBA), 1) || reaches(g.field(atEntriesLBA), g.entrySectors())
}

// SectorSize is the one that the table was written for.
func (d Disk) SectorSize() int64 {
	if file, ok := d.Lockable.(*blockdev.File); ok && file.SectorSize() != 0 {
		return file.SectorSize()
	}
	if readGPT(d, 512, 1) == nil && readGPT(d, 4096, 1) != nil {
		return 4096
	}
	return 512
}
