package disk

import (
	"fmt"
	"os"
	"strconv"

	"github.com/diskfs/go-diskfs/partition/gpt"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/envpart"
	"github.com/twinboot/twinboot/internal/trailer"
)

const mebibyte = 1 << 20

// The partitions, in their order on the disk. Data is last, so that it can grow.
const (
	partBoot = iota
	partEnv
	partA
	partB
	partData
	partCount
)

type span struct{ start, size int64 }

type layout struct {
	parts            [partCount]span
	size, sectorSize int64
}

func newLayout(o Options, bootSize int64) layout {
	l, slot := layout{size: mebibyte, sectorSize: o.SectorSize}, trailer.Room(o.SlotSize)
	for i, size := range [partCount]int64{bootSize, envpart.Size, slot, slot, o.DataSize} {
		l.parts[i] = span{l.size, blockdev.RoundUp(size, mebibyte)}
		l.size += l.parts[i].size
	}
	l.size += mebibyte // The backup GPT.
	return l
}

func (l layout) writeTable(file *os.File, configured config.Partitions) error {
	const legacyBootable = 1 << 2
	table := gpt.Table{LogicalSectorSize: int(l.sectorSize), PhysicalSectorSize: int(l.sectorSize), ProtectiveMBR: true}
	names := append([]config.Partition{"twinboot-boot"}, config.Default().Partitions.All()...)
	for i, ref := range configured.All() {
		if number, err := strconv.Atoi(ref.OnDisk()); err != nil && !ref.IsPath() {
			names[i+1] = ref
		} else if number != i+2 {
			return fmt.Errorf("the configuration has partition %s where this disk has number %d", ref, i+2)
		}
	}
	for i, part := range l.parts {
		table.Partitions = append(table.Partitions, &gpt.Partition{
			Index: i + 1, Name: string(names[i]), Type: gpt.LinuxFilesystem,
			Start: uint64(part.start / l.sectorSize), End: uint64((part.start+part.size)/l.sectorSize - 1), Size: uint64(part.size),
		})
	}
	table.Partitions[partBoot].Type, table.Partitions[partBoot].Attributes = gpt.MicrosoftBasicData, legacyBootable
	return table.Write(file, l.size)
}

func (l layout) open(file *os.File) (parts [partCount]*blockdev.File, err error) {
	whole, err := blockdev.FromFile(file)
	for i := 0; i < partCount && err == nil; i++ {
		parts[i], err = whole.Part(l.parts[i].start, l.parts[i].size)
	}
	return parts, err
}
