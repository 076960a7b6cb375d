package envpart

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/format/fwenv"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/contract"
	"github.com/twinboot/twinboot/internal/state/trailer"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

// recordsFile stands in for the state partition.
const recordsFile = "twinboot.bin"

// Volume is a file system whose files are changed in place.
type Volume interface {
	Open(name string) (blockdev.Device, error)
	// Overwrite durably writes from the start of a file, which it creates or extends if need be.
	Overwrite(name string, content []byte) error
}

// adopted is how to reach the state of a board that was laid out for another updater.
type adopted struct {
	Config config.Config
	Locker blockdev.Locker
	// Volume is the file system on partitions.env, if the board has one.
	Volume Volume
	// OpenCopy opens what holds a copy of U-Boot's environment, unless that is a file of Volume.
	OpenCopy func(fwenv.Location) (blockdev.Device, error)
}

// open does not fail: a state that cannot be reached makes Load fail, and init can boot without one.
func (a adopted) open() *Env {
	e, agreed := &Env{locker: a.Locker}, config.ContractOf(a.Config.Board)
	if agreed.Files != nil {
		a.openFiles(e, *agreed.Files)
		return e
	}
	e.medium = &lazyFile{volume: a.Volume, name: recordsFile, size: areas.PartitionSize}
	if a.Volume == nil {
		const why = "this board keeps twinboot's records on /data, so they can be read only on the running device"
		e.recordsOnData, e.medium = true, blockdev.Unreachable(errors.New(why))
	}
	count := a.Config.Bootcount
	variable := contract.Variable{Name: count.Variable, A: string(count.A), B: string(count.B)}
	convention := agreed.Convention(contract.Settings{Tries: a.Config.Tries, Variable: variable})
	e.store = bootenv.NewUBootStore(convention, a.openCopies(e)...)
	return e
}

// openFiles is for a state in files. The slots of such a board have no room for trailers, so those follow the records.
func (a adopted) openFiles(e *Env, files contract.Files) {
	const size = areas.PartitionSize + 2*trailer.AreaSize
	records := &lazyFile{volume: a.Volume, name: path.Join(files.Dir, recordsFile), size: size}
	e.medium, e.store = records, files.Store(textFiles{a.Volume}, records)
	e.trailers = map[bootenv.Slot]blockdev.Device{
		bootenv.A: blockdev.Window(records, areas.PartitionSize, trailer.AreaSize),
		bootenv.B: blockdev.Window(records, areas.PartitionSize+trailer.AreaSize, trailer.AreaSize),
	}
}

// openCopies returns the copies of U-Boot's environment. If one is not where it
// should be, neither may be written, and so it returns a single copy that always fails.
func (a adopted) openCopies(e *Env) (copies []bootenv.Copy) {
	var inGPT error
	for _, l := range a.Config.FwEnv {
		device, err := a.openCopy(l)
		if l.IsMTD() {
			l.Offset = 0 // The device starts with the copy.
		} else if err == nil {
			if l.Offset < 0 {
				l.Offset += device.Size()
			}
			// What has no partition table has nothing to keep clear of.
			layout, _ := parttable.ReadLayout(device, 0)
			err = a.checkClear(layout.Partitions, l)
			// Most of a GPT's entries are blank, so they could pass for a copy that was never written.
			if layout.OverlapsGPT(l.Offset, l.Size) {
				inGPT = errors.New("a copy lies in the GPT or its backup: correct fw_env.config, or if that is right, move or shrink the GPT's entries")
			}
		}
		if err != nil {
			return []bootenv.Copy{{Medium: blockdev.Unreachable(err), Size: l.Size}}
		}
		copies = append(copies, bootenv.Copy{Medium: device, Offset: l.Offset, Size: l.Size})
	}
	switch fault := cmp.Or(crowding(copies), inGPT); {
	case fault == nil:
	case haveBeenWritten(copies):
		// twinboot has written here before, so the other data may be left from an interrupted erase, or a repair of the GPT.
		// That is only a warning, since a refusal would end this device's updates for good.
		e.wear = append(e.wear, fault.Error())
	default:
		return []bootenv.Copy{{Medium: blockdev.Unreachable(fault), Size: copies[0].Size}}
	}
	return copies
}

func (a adopted) openCopy(l fwenv.Location) (blockdev.Device, error) {
	if l.IsDevice() || a.Volume == nil {
		return a.OpenCopy(l)
	}
	for _, name := range l.Names() {
		if file, err := a.Volume.Open(name); !errors.Is(err, fs.ErrNotExist) {
			return file, err
		}
	}
	return nil, fmt.Errorf("partition %s has no %s", a.Config.Partitions.Env, path.Base(l.Path))
}

// checkClear refuses a copy on a whole disk that would overlap the partition table, or a partition of twinboot's.
func (a adopted) checkClear(table []parttable.Partition, l fwenv.Location) error {
	overlaps := func(start, size int64) bool { return l.Offset < start+size && start < l.Offset+l.Size }
	// Some boards move a GPT's entries to make room for U-Boot, so only its header is sure to be here.
	if len(table) > 0 && overlaps(0, 1024) {
		return errors.New("a copy lies in the partition table: correct fw_env.config")
	}
	for _, p := range table {
		if overlaps(p.Start, p.Size) && slices.ContainsFunc(a.Config.Reserved(), func(ref config.Partition) bool { return p.Is(ref.OnDisk()) }) {
			return fmt.Errorf("a copy lies in partition %d, which has another use: correct fw_env.config", p.Number)
		}
	}
	return nil
}

// KeepRecordsIn gives a directory to a board that has no other place for its records.
// It then writes the entries of the audit log that have waited in memory.
func (e *Env) KeepRecordsIn(dir string) {
	if e.recordsOnData {
		e.medium = &lazyFile{volume: directory{dir, e.files}, name: recordsFile, size: areas.PartitionSize}
		if len(e.unlogged) > 0 {
			e.Log()
		}
	}
}

// WithTrailer returns a slot that has its trailer at its end, even if the trailer is really stored elsewhere.
func (e *Env) WithTrailer(slot bootenv.Slot, partition blockdev.Device) blockdev.Device {
	if area, detached := e.trailers[slot]; detached {
		return trailer.Detached(partition, area)
	}
	return partition
}
