// Package update installs bundles, and reads and changes a device's boot state.
// It works on the running device, or on a disk image with the same code.
//
// Errors wrap bootenv.ErrRefused or bootenv.ErrBusy for policy, and the errors
// of package manifest for a fault in a bundle.
package update

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/bootinfo"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/envpart"
	"github.com/twinboot/twinboot/internal/inroot"
	"github.com/twinboot/twinboot/internal/keys"
	"github.com/twinboot/twinboot/internal/parttable"
)

// HTTPSettings is the [http] table of the configuration.
type HTTPSettings = config.HTTP

// Options says what to open.
type Options struct {
	// Disk is an image, or a card in a reader. Its active slot counts as booted.
	// If Disk is empty, the running device is opened.
	Disk string
	// Config is a twinboot.toml. On a device it stands in for the slot's own.
	Config string
	// ReadOnly is enough for Status.
	ReadOnly bool
	// Program is who acts, for the audit log. The default is "twinctl".
	Program string
}

// Device is a pair of slots with their boot state.
type Device struct {
	// baked is the configuration that init has, and config the one in force.
	baked  config.Config
	config config.File
	// configErr is set if the slot's own configuration is unusable.
	configErr error
	// slotKeys are the keys that it lists, if any.
	slotKeys keys.Set

	// boot and bootDir are zero for a disk.
	boot          bootinfo.Info
	bootDir       string
	kernelRelease string

	env      *envpart.Env
	openSlot func(slot bootenv.Slot, flags int) (s blockdev.Device, release func(), err error)
	file     *blockdev.File
}

// Open opens a device. The caller must close it.
func Open(options Options) (*Device, error) {
	d, flags := new(Device), os.O_RDWR
	if options.ReadOnly {
		flags = os.O_RDONLY
	}
	open := d.openRunning
	if options.Disk != "" {
		open = d.openDisk
	}
	if err := open(options, flags); err != nil {
		if errors.Is(err, fs.ErrPermission) && options.Disk == "" {
			err = fmt.Errorf("%w: run this as root", err)
		}
		return nil, errors.Join(err, d.Close())
	}
	// A disk may be opened without its configuration.
	d.env.Loader = d.baked.Kernel == config.KernelLoader || options.Disk != "" && d.env.Hint().Valid()
	d.env.Program = cmp.Or(options.Program, "twinctl")
	return d, nil
}

// AgentSettings returns the part of the configuration that the agent follows.
func (d *Device) AgentSettings() config.Agent { return d.config.Agent }

// Close releases the device.
func (d *Device) Close() error {
	if d.file == nil {
		return nil
	}
	return d.file.Close()
}

func (d *Device) openRunning(options Options, flags int) error {
	info, dir, err := bootinfo.Find()
	if err != nil {
		return err
	}
	baked, err := config.Read(config.Host, filepath.Join(dir, bootinfo.ConfigFile), config.Default())
	if err != nil {
		return err
	}
	d.boot, d.bootDir, d.baked = info, dir, baked.Config
	d.config, d.configErr = config.Layer(inroot.Dir(d.slotDir()), config.Path, d.baked)
	if d.config.SetsKeys {
		d.slotKeys = d.config.Keys
	}
	if options.Config != "" {
		if _, err := os.Stat(options.Config); err != nil {
			return fmt.Errorf("configuration: %w", err)
		}
		if d.config, err = config.Layer(config.Host, options.Config, d.baked); err != nil {
			return err
		}
	}
	var names unix.Utsname
	if err := unix.Uname(&names); err != nil {
		return err
	}
	d.kernelRelease = unix.ByteSliceToString(names.Release[:])

	d.openSlot = func(slot bootenv.Slot, flags int) (blockdev.Device, func(), error) {
		file, err := blockdev.Open(string(info.Devices.Partitions().Slot(slot)), flags)
		return file, func() { _ = file.Close() }, err
	}
	if d.file, err = blockdev.Open(info.Devices.Env, flags); err != nil {
		return err
	}
	d.env = envpart.New(d.file)
	return nil
}

func (d *Device) openDisk(options Options, flags int) (err error) {
	d.baked = config.Default()
	if options.Config != "" {
		if d.baked, err = config.Load(options.Config); err != nil {
			return err
		}
	}
	d.config = config.File{Config: d.baked}
	if !options.ReadOnly {
		// If this is the disk that the machine runs from, its active slot may not be the booted one.
		flags |= os.O_EXCL
	}
	if d.file, err = blockdev.Open(options.Disk, flags); errors.Is(err, syscall.EBUSY) {
		return fmt.Errorf("%w: %s is mounted, or another install is using it", bootenv.ErrBusy, options.Disk)
	} else if err != nil {
		return err
	}
	table, err := parttable.Read(d.file, d.file.SectorSize())
	if err != nil {
		return fmt.Errorf("%s: %w: use a disk made by `twinboot image`", options.Disk, err)
	}
	parts, err := findPartitions(d.file, table, d.baked.Partitions)
	if err != nil {
		return fmt.Errorf("%s: %w", options.Disk, err)
	}
	d.openSlot = func(slot bootenv.Slot, _ int) (blockdev.Device, func(), error) {
		return parts[d.baked.Partitions.Slot(slot)], func() {}, nil
	}
	d.env = envpart.New(parts[d.baked.Partitions.Env])
	d.kernelRelease = d.env.FactoryKernel()
	return nil
}

func findPartitions(disk *blockdev.File, table []parttable.Partition, refs config.Partitions) (map[config.Partition]*blockdev.File, error) {
	parts := map[config.Partition]*blockdev.File{}
	for _, ref := range []config.Partition{refs.Env, refs.A, refs.B} {
		i := slices.IndexFunc(table, func(p parttable.Partition) bool { return p.Is(ref.OnDisk()) })
		if i < 0 {
			return nil, fmt.Errorf("it has no partition %q: use a disk made by `twinboot image`, or give its --config", ref)
		}
		part, err := disk.Part(table[i].Start, table[i].Size)
		if err != nil {
			return nil, fmt.Errorf("partition %q: the disk is cut short: %w", ref, err)
		}
		// No partition may answer to two names.
		parts[ref], table = part, slices.Delete(table, i, i+1)
	}
	return parts, nil
}

func (d *Device) booted(state bootenv.State) bootenv.Slot {
	if d.boot.Slot != "" {
		return d.boot.Slot
	}
	return state.Active
}

func (d *Device) load() (bootenv.State, []string, error) {
	state, warnings, err := d.env.Load()
	if errors.Is(err, bootenv.ErrNoState) {
		err = fmt.Errorf("%w: the next boot rebuilds it from the slots", err)
	}
	return state, warnings, err
}
