package disk

import (
	"os"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/envpart"
	"github.com/twinboot/twinboot/internal/trailer"
	"github.com/twinboot/twinboot/uboot"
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
	mbr              bool
}

func newLayout(o Options, bootSize int64) layout {
	l, slot := layout{size: mebibyte, sectorSize: o.SectorSize, mbr: o.MBR}, trailer.Room(o.SlotSize)
	for i, size := range [partCount]int64{bootSize, envpart.Size, slot, slot, o.DataSize} {
		if l.isLogical(i) {
			l.size += mebibyte
		}
		l.parts[i] = span{l.size, blockdev.RoundUp(size, mebibyte)}
		l.size += l.parts[i].size
	}
	l.size += mebibyte // The backup GPT.
	return l
}

// isLogical is true of the partitions that an MBR has no entry left for.
func (l layout) isLogical(part int) bool { return l.mbr && part >= partB }

func (l layout) number(part int) int {
	if l.isLogical(part) {
		return part + 2
	}
	return part + 1
}

func (l layout) loader() *uboot.Loader {
	env := l.parts[partEnv].start
	return &uboot.Loader{
		PartitionA: l.number(partA), PartitionB: l.number(partB),
		HintSector: (env + envpart.HintOffset) / l.sectorSize, OnceSector: (env + envpart.OnceOffset) / l.sectorSize,
	}
}

func (l layout) open(file *os.File) (parts [partCount]*blockdev.File, err error) {
	whole, err := blockdev.FromFile(file)
	for i := 0; i < partCount && err == nil; i++ {
		parts[i], err = whole.Part(l.parts[i].start, l.parts[i].size)
	}
	return parts, err
}
