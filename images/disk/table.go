package disk

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"os"

	"github.com/diskfs/go-diskfs/partition/gpt"
)

func (l *layout) writeTable(file *os.File) error {
	if l.mbr {
		return l.writeMBR(file)
	}
	const legacyBootable = 1 << 2
	table := gpt.Table{LogicalSectorSize: int(l.sectorSize), PhysicalSectorSize: int(l.sectorSize), ProtectiveMBR: true}
	for _, p := range l.parts {
		entry := &gpt.Partition{
			Index: p.number, Name: string(p.name), Type: gpt.LinuxFilesystem,
			Start: uint64(p.start / l.sectorSize), End: uint64((p.start+p.size)/l.sectorSize - 1), Size: uint64(p.size),
		}
		if p.files != nil {
			entry.Type, entry.Attributes = gpt.MicrosoftBasicData, legacyBootable
		}
		table.Partitions = append(table.Partitions, entry)
	}
	return table.Write(file, l.size)
}

// writeMBR does without go-diskfs, which has no logical partitions.
func (l *layout) writeMBR(file *os.File) error {
	const typeFAT32, typeLinux, typeExtended = 0x0c, 0x83, 0x05
	type entry struct {
		kind byte
		span
	}
	write := func(offset int64, entries ...entry) error {
		sector := make([]byte, 512)
		for i, e := range entries {
			// Both cylinder addresses say "too large: use the sector numbers".
			field := append(sector[446+16*i:][:0], 0, 0xfe, 0xff, 0xff, e.kind, 0xfe, 0xff, 0xff)
			binary.LittleEndian.PutUint32(field[8:12], uint32(e.start/512))
			binary.LittleEndian.PutUint32(field[12:16], uint32(e.size/512))
		}
		if offset == 0 {
			_, _ = rand.Read(sector[440:444])
			sector[446] = 0x80 // Bootable.
		}
		sector[510], sector[511] = 0x55, 0xaa
		_, err := file.WriteAt(sector, offset)
		return err
	}
	logical, last := l.parts[mbrPrimaries:], l.parts[len(l.parts)-1]
	extended := span{logical[0].start - mebibyte, last.start + last.size - logical[0].start + mebibyte}
	err := write(0, entry{typeFAT32, l.parts[0].span}, entry{typeLinux, l.parts[1].span}, entry{typeLinux, l.parts[2].span}, entry{typeExtended, extended})
	for i, p := range logical {
		entries := []entry{{typeLinux, span{mebibyte, p.size}}}
		if i+1 < len(logical) {
			entries = append(entries, entry{typeExtended, span{logical[i+1].start - logical[0].start, mebibyte + logical[i+1].size}})
		}
		err = errors.Join(err, write(p.start-mebibyte, entries...))
	}
	return err
}
