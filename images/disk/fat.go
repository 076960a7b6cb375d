package disk

import (
	"errors"
	"os"

	"github.com/diskfs/go-diskfs/backend/file"
	"github.com/diskfs/go-diskfs/filesystem/fat32"

	"github.com/twinboot/twinboot/internal/blockdev"
)

type bootFile struct {
	name    string
	content []byte
}

// fatSize picks a size with room to spare, at which go-diskfs makes a valid FAT32.
func fatSize(files []bootFile, sectorSize int64) int64 {
	size := int64(48 * mebibyte)
	var used int64
	for _, f := range files {
		used += int64(len(f.content))
	}
	size = max(size, blockdev.RoundUp(used+used/4+4*mebibyte, mebibyte))
	for !isValidFAT32(size, sectorSize) {
		size += mebibyte
	}
	return size
}

// isValidFAT32 repeats the library's arithmetic, which forgets the two reserved
// entries of the table and the least number of clusters that makes a FAT32.
func isValidFAT32(size, sectorSize int64) bool {
	const reservedSectors, leastClusters = 32, 65525
	clusterSize := sectorSize
	if size > 260*mebibyte {
		clusterSize = 4096
	}
	sectors := size/sectorSize - reservedSectors
	tableSectors := (4*sectors + clusterSize + 7) / (clusterSize + 8)
	clusters := (sectors - 2*tableSectors) / (clusterSize / sectorSize)
	return clusters >= leastClusters && tableSectors*sectorSize/4 >= clusters+2
}

func writeFAT(disk *os.File, part span, sectorSize int64, files []bootFile) error {
	fat, err := fat32.Create(file.New(disk, false), part.size, part.start, sectorSize, "TWINBOOT", false)
	if err != nil {
		return err
	}
	for _, f := range files {
		out, err := fat.OpenFile("/"+f.name, os.O_CREATE|os.O_RDWR)
		if err != nil {
			return err
		}
		// One call, because each write rewrites the whole allocation table.
		_, err = out.Write(f.content)
		if err = errors.Join(err, out.Close()); err != nil {
			return err
		}
	}
	return nil
}
