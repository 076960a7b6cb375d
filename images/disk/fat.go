package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/diskfs/go-diskfs/backend/file"
	"github.com/diskfs/go-diskfs/filesystem/fat32"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/fat"
)

type bootFile struct {
	name    string
	content []byte
}

// fatSize picks a size with room to spare, at which go-diskfs makes a valid FAT32.
func fatSize(files []bootFile, least, sectorSize int64) int64 {
	size := max(48*mebibyte, blockdev.RoundUp(least, mebibyte))
	var used int64
	for _, f := range files {
		used += int64(len(f.content))
	}
	size = max(size, blockdev.RoundUp(used+used/4+4*mebibyte, mebibyte))
	for ; ; size += mebibyte {
		if _, _, valid := fatGeometry(size, sectorSize); valid {
			return size
		}
	}
}

// fatGeometry repeats the library's arithmetic. That forgets the table's two
// reserved entries, and the least number of clusters that makes a FAT32.
func fatGeometry(size, sectorSize int64) (clusters, clusterSize int64, valid bool) {
	const reservedSectors, leastClusters = 32, 65525
	if clusterSize = sectorSize; size > 260*mebibyte {
		clusterSize = 4096
	}
	sectors := size/sectorSize - reservedSectors
	tableSectors := (4*sectors + clusterSize + 7) / (clusterSize + 8)
	clusters = (sectors - 2*tableSectors) / (clusterSize / sectorSize)
	return clusters, clusterSize, clusters >= leastClusters && tableSectors*sectorSize/4 >= clusters+2
}

func (l *layout) writeFAT(image *os.File, disk blockdev.Device) error {
	p := l.parts[slices.IndexFunc(l.parts, func(p part) bool { return p.files != nil })]
	volume, err := fat32.Create(file.New(image, false), p.size, p.start, l.sectorSize, fmt.Sprintf("%.11s", strings.TrimSuffix(strings.ToUpper(string(p.name)), "-BOOT")), false)
	if err != nil {
		return err
	}
	clusters, clusterSize, _ := fatGeometry(p.size, l.sectorSize)
	free := clusters - 1 // The root directory has one.
	dir := path.Dir(p.files[len(p.files)-1].name)
	if dir != "." {
		free--
		if err := volume.Mkdir("/" + dir); err != nil {
			return err
		}
	}
	for _, f := range p.files {
		free -= blockdev.RoundUp(int64(len(f.content)), clusterSize) / clusterSize
		out, err := volume.OpenFile("/"+f.name, os.O_CREATE|os.O_RDWR)
		if err != nil {
			return err
		}
		// One call, because each write rewrites the whole allocation table.
		_, err = out.Write(f.content)
		if err = errors.Join(err, out.Close()); err != nil {
			return err
		}
	}
	// The library leaves the count of free clusters unset, in the FSInfo sector and its backup.
	const freeCountOffset = 488
	for _, sector := range []int64{1, 7} {
		if _, err := disk.WriteAt(binary.LittleEndian.AppendUint32(nil, uint32(free)), p.start+sector*l.sectorSize+freeCountOffset); err != nil {
			return err
		}
	}
	if dir == "." {
		return nil
	}
	written, err := fat.Open(blockdev.Window(disk, p.start, p.size))
	if err != nil {
		return err
	}
	return written.MendParent(dir)
}
