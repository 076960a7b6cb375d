package disk

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/diskfs/go-diskfs/partition/gpt"

	"github.com/twinboot/twinboot/internal/config"
)

func (l layout) writeTable(file *os.File, configured config.Partitions) error {
	names := append([]config.Partition{"twinboot-boot"}, config.Default().Partitions.All()...)
	for i, ref := range configured.All() {
		switch number, err := strconv.Atoi(ref.OnDisk()); {
		case err != nil && !ref.IsPath() && !l.mbr:
			names[i+1] = ref
		case number != l.number(i+1):
			return fmt.Errorf("the configuration has partition %q, and this disk needs [partitions] env = %d, a = %d, b = %d, data = %d",
				ref, l.number(partEnv), l.number(partA), l.number(partB), l.number(partData))
		}
	}
	if l.mbr {
		return l.writeMBR(file)
	}
	const legacyBootable = 1 << 2
	table := gpt.Table{LogicalSectorSize: int(l.sectorSize), PhysicalSectorSize: int(l.sectorSize), ProtectiveMBR: true}
	for i, part := range l.parts {
		table.Partitions = append(table.Partitions, &gpt.Partition{
			Index: i + 1, Name: string(names[i]), Type: gpt.LinuxFilesystem,
			Start: uint64(part.start / l.sectorSize), End: uint64((part.start+part.size)/l.sectorSize - 1), Size: uint64(part.size),
		})
	}
	table.Partitions[partBoot].Type, table.Partitions[partBoot].Attributes = gpt.MicrosoftBasicData, legacyBootable
	return table.Write(file, l.size)
}

// writeMBR does without go-diskfs, which has no logical partitions.
func (l layout) writeMBR(file *os.File) error {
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
	// Each logical partition has its own table one MiB before it.
	b, data := l.parts[partB], l.parts[partData]
	extended := span{b.start - mebibyte, data.start + data.size - b.start + mebibyte}
	return errors.Join(
		write(0, entry{typeFAT32, l.parts[partBoot]}, entry{typeLinux, l.parts[partEnv]}, entry{typeLinux, l.parts[partA]}, entry{typeExtended, extended}),
		write(extended.start, entry{typeLinux, span{mebibyte, b.size}}, entry{typeExtended, span{data.start - b.start, mebibyte + data.size}}),
		write(data.start-mebibyte, entry{typeLinux, span{mebibyte, data.size}}),
	)
}
