package disk

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/install/factory"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

// factoryRoom is the size of the partition for the factory's bundles, or 0.
func (b *build) factoryRoom() (room int64, _ error) {
	for _, path := range b.FactoryBundles {
		opened, file, err := b.openBundle(path)
		if err != nil {
			return 0, err
		}
		err = opened.CheckStored(context.Background())
		_ = file.Close()
		isNoApp := func(p manifest.Payload) bool { return p.To == nil || p.To.Kind != manifest.ToApp || p.Base != nil }
		switch {
		case err != nil:
			return 0, fmt.Errorf("%s: %w", path, err)
		case opened.Compatible != b.conf.Compatible:
			return 0, fmt.Errorf("%s is for %q, and the configuration for %q", path, opened.Compatible, b.conf.Compatible)
		case slices.ContainsFunc(opened.Payloads, isNoApp):
			return 0, fmt.Errorf("%s is a delta, or has more than applications: a factory's bundle must be a full one with only those", path)
		}
		room += factory.Room(opened.Head)
	}
	return room, nil
}

// writeFactoryBundles ends the list with a block of zeros.
func (b *build) writeFactoryBundles(disk parttable.Disk) error {
	if len(b.FactoryBundles) == 0 {
		return nil
	}
	partition, err := disk.Open(factory.Partition)
	var offset int64
	for i := 0; i < len(b.FactoryBundles) && err == nil; i++ {
		var size int64
		size, err = copyFile(partition, offset, b.FactoryBundles[i])
		offset += blockdev.RoundUp(size, factory.Alignment)
	}
	if err != nil {
		return err
	}
	return writeZeros(blockdev.Window(partition, offset, factory.Alignment), factory.Alignment)
}

func copyFile(to io.WriterAt, offset int64, path string) (int64, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return io.Copy(io.NewOffsetWriter(to, offset), file)
}
