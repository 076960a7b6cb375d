package parttable

import (
	"bytes"
	"errors"
	"math"
	"slices"

	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// Grow extends the last partition over the free space behind it, and returns that partition as it then is. A power cut leaves
// the old table, the new one, or a good backup for Repair. Sector 0 has no backup, so it is never written: a protective MBR
// and an extended partition keep their sizes, which neither Linux nor U-Boot minds. Of MBRs, only those of WriteMBR can grow.
func Grow(disk blockdev.Device, sectorSize int64, part Partition) (Partition, error) {
	all, isMBR := readMBR(disk, sectorSize)
	g := readGPT(disk, sectorSize, 1)
	if !isMBR && g != nil {
		all = g.partitions()
	}
	if !slices.ContainsFunc(all, func(p Partition) bool { return p.Number == part.Number && p.Start == part.Start }) ||
		slices.ContainsFunc(all, func(p Partition) bool { return p.Start > part.Start }) {
		return part, nil
	}
	if isMBR {
		return growLogical(disk, sectorSize, part)
	}
	backupEntries := g.lastLBA() - g.entrySectors()
	end := backupEntries * sectorSize / alignment * alignment
	// Repair must be able to tell from the backup where the entries belong.
	primaryEntries := g.field(atEntriesLBA)
	if !slices.Contains(g.placesForEntries(), primaryEntries) || end <= part.Start+part.Size {
		return part, nil
	}
	le.PutUint64(g.entries[(part.Number-1)*entrySize+atLastLBA:], uint64(end/sectorSize-1))
	g.set(atLastUsable, backupEntries-1)
	if err := g.store(g.lastLBA(), 1, backupEntries); err != nil {
		return part, err
	}
	if err := g.store(1, g.lastLBA(), primaryEntries); err != nil {
		return part, err
	}
	part.Size = end - part.Start
	return part, nil
}

func growLogical(disk blockdev.Device, sectorSize int64, part Partition) (Partition, error) {
	link, end := part.Start-LogicalGap, min(disk.Size(), math.MaxUint32*512)/alignment*alignment
	// While only the spare can be read, a cut in its write would lose the partition.
	sector := readSector(disk, link)
	entries := parseEntries(sector, sectorSize)
	if sectorSize != 512 || part.Number <= 4 || !bytes.HasPrefix(sector, []byte(linkMagic)) || entries[0].start != LogicalGap || entries[1].kind != 0 || end <= part.Start+part.Size {
		return part, nil
	}
	entries[0].size = end - part.Start
	if err := writeLink(disk, link, entries[0]); err != nil {
		return part, err
	}
	part.Size = entries[0].size
	return part, nil
}

// Repair rewrites a damaged primary GPT, or a logical partition's table, from its backup. Linux, unlike U-Boot,
// does not use a GPT's backup unless its command line says so.
func Repair(disk blockdev.Device, sectorSize int64) (repaired bool, err error) {
	if partitions, isMBR := readMBR(disk, sectorSize); isMBR {
		for _, p := range partitions {
			if link := p.Start - LogicalGap; p.Number > 4 && readSector(disk, link) == nil && readSpareLink(disk, link) != nil {
				repaired, err = true, errors.Join(err, blockdev.WriteChecked(disk, readSpareLink(disk, link), link))
			}
		}
		return repaired && err == nil, err
	}
	g, isPrimary := findGPT(disk, sectorSize)
	if isPrimary || g == nil {
		return false, nil
	}
	lba, found := g.findEntries()
	if !found {
		return false, errors.New("its entries' place is unknown, and a bootloader may lie where they usually do")
	}
	err = g.store(1, g.field(atOwnLBA), lba)
	return err == nil, err
}

// placesForEntries has where a primary table's entries lie if they are not moved, and if they are moved out of a bootloader's way.
func (g *gpt) placesForEntries() []int64 {
	return slices.Compact([]int64{2, max(2, g.field(atFirstUsable)-g.entrySectors())})
}

// findEntries returns where the primary table's entries belong. It takes only a place that can hold nothing else.
func (g *gpt) findEntries() (lba int64, found bool) {
	places := g.placesForEntries()
	if len(places) == 1 {
		return places[0], true
	}
	// The damaged header may still say where they are.
	header := make([]byte, g.sectorSize)
	_, _ = g.disk.ReadAt(header, g.sectorSize)
	if lba := int64(le.Uint64(header[atEntriesLBA:])); lba > 2 && lba < places[1] {
		places = append(places, lba)
	}
	for _, place := range places {
		old := make([]byte, len(g.entries))
		_, unreadable := blockdev.Salvage(g.disk.ReadAt, old, place*g.sectorSize, int(g.sectorSize))
		for _, p := range g.partitions() {
			if at := (p.Number - 1) * entrySize; bytes.Equal(old[at:][:atFirstLBA], g.entries[at:][:atFirstLBA]) {
				return place, true
			}
		}
		// A torn write or rot may have left anything in the first sector.
		if rest := old[min(int64(len(old)), g.sectorSize):]; unreadable == nil && !found && len(bytes.Trim(rest, "\x00")) == 0 {
			lba, found = place, true
		}
	}
	return lba, found
}
