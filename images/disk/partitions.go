package disk

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/format/ext4"
	"github.com/twinboot/twinboot/internal/install/anybundle"
	"github.com/twinboot/twinboot/internal/install/factory"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/trailer"
	"github.com/twinboot/twinboot/internal/state/vault"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

// onPartitions makes a disk that has a partition for each thing.
type onPartitions struct{ *build }

func (b onPartitions) write(ctx context.Context, path string, first anybundle.Bundle) error {
	return b.writeTabled(ctx, path, first, b)
}

// plan has the data partition last, so that it can grow.
func (b onPartitions) plan() (*table, error) {
	if b.conf.IsAdopted() {
		return b.planForeign()
	}
	l, refs, names := b.newTable(), b.conf.Partitions, config.Default().Partitions
	own, err := b.addBootPartition(l)
	if err != nil {
		return nil, err
	}
	c := choice{own: own}
	// On an MBR they are primary partitions, which any firmware can boot.
	if name := b.conf.BootMember(); name != "" {
		c.a, c.b = b.addMember(l, name)
		c.a.kind, c.b.kind = parttable.FAT, parttable.FAT
	}
	c.state = l.add("env", refs.Env, names.Env, areas.PartitionSize)
	slotA := l.add("a", refs.A, names.A, trailer.Room(b.SlotSize))
	slotB := l.add("b", refs.B, names.B, trailer.Room(b.SlotSize))
	c.a, c.b = cmp.Or(c.a, slotA), cmp.Or(c.b, slotB)
	b.addMembers(l)
	room, err := b.factoryRoom()
	if err != nil {
		return nil, err
	}
	if room > 0 {
		l.add("", "", factory.Partition, room+factory.Alignment)
	}
	dataSize := b.DataSize
	if b.conf.EncryptsData() {
		dataSize += vault.DataOffset
	}
	l.add("data", refs.Data, names.Data, dataSize)
	c.own.files, err = b.filesFor(&c)
	return l, err
}

func (b *build) addBootPartition(l *table) (*part, error) {
	content := slices.Clone(b.kernelFiles)
	for _, loader := range b.loaders {
		if len(loader.Offsets) == 0 || loader.File != "" {
			content = append(content, bootFile{content: loader.Content})
		}
	}
	added, err := b.readBootFiles()
	boot := l.add("", "", config.BootPartition, append(content, added...).fatSize(0, b.SectorSize))
	boot.kind = parttable.FAT
	if b.family.UEFI {
		boot.kind = parttable.EFISystem
	}
	return boot, err
}

func (b *build) addMember(l *table, name string) (first, second *part) {
	m := b.conf.Slots[name]
	size := trailer.MemberRoom(cmp.Or(m.Size.Bytes, b.SlotSize), b.conf.IsVerified(name))
	return l.add("slots."+name+".a", m.A, config.Partition(name+"-a"), size), l.add("slots."+name+".b", m.B, config.Partition(name+"-b"), size)
}

// addMembers adds the further pairs and the single slots.
func (b *build) addMembers(l *table) {
	for _, name := range b.conf.Members() {
		if name != b.conf.BootMember() {
			b.addMember(l, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(b.conf.SingleSlots)) {
		// One without a size is left to whoever makes it.
		if s := b.conf.SingleSlots[name]; s.Size.Bytes > 0 {
			l.add("single_slots."+name+".partition", s.Partition, config.Partition(name), s.Size.Bytes)
		}
	}
}

func (b onPartitions) writeBoot(disk blockdev.Device, boot *part) error {
	label := strings.TrimSuffix(strings.ToUpper(string(boot.name)), "-BOOT")
	return boot.files.write(blockdev.Window(disk, boot.start, boot.size), b.SectorSize, boot.start, label)
}

func (b onPartitions) makeData(disk parttable.Disk) error {
	if err := b.writeFactoryBundles(disk); err != nil || b.conf.Partitions.Data == "" {
		return err
	}
	data, err := disk.Open(b.conf.Partitions.Data.OnDisk())
	if err != nil {
		return err
	}
	if b.conf.EncryptsData() {
		return vault.MarkNew(data)
	}
	id, _ := blockdev.NewUUID() // Nothing finds the partition by it.
	return ext4.Format(data, id, "twinboot-data")
}
