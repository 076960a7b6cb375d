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
	"path"
	"path/filepath"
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
	// Root, with Disk, is a directory that stands for the device's /, for files and applications. Handlers and their hooks then run on this machine.
	Root string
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
	slotKeys keys.Ring

	// boot and bootDir are zero for a disk.
	boot          bootinfo.Info
	bootDir       string
	kernelRelease string
	// root is where files go. It is empty for a disk that has no stand-in for it.
	root string

	env      *envpart.Env
	openSlot func(slot bootenv.Slot, flags int) (s blockdev.Device, release func(), err error)
	// disk is zero for a running device.
	disk      parttable.Disk
	closeDisk func() error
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
	d.env.Program = cmp.Or(options.Program, "twinctl")
	return d, nil
}

// AgentSettings returns the part of the configuration that the agent follows.
func (d *Device) AgentSettings() config.Agent { return d.config.Agent }

// Close releases the device.
func (d *Device) Close() (err error) {
	if d.env != nil {
		err = d.env.Close()
	}
	if d.closeDisk != nil {
		err = errors.Join(err, d.closeDisk())
	}
	return err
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
	d.boot, d.bootDir, d.baked, d.root = info, dir, baked.Config, "/"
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
		return d.env.WithTrailer(slot, file), func() { _ = file.Close() }, err
	}
	state := envpart.Running{Board: d.baked.Board, Tries: d.config.Tries, Devices: info.Devices, Dir: dir, DevDir: "/dev", ToolsLock: "/var/lock/fw_printenv.lock"}
	if d.env, err = state.Open(flags); err != nil {
		return err
	}
	if info.HasData {
		dir = path.Join("/data", bootinfo.DataDir)
	}
	d.env.KeepRecordsIn(dir)
	return nil
}

func (d *Device) openDisk(options Options, flags int) (err error) {
	d.baked = config.Default()
	if options.Config != "" {
		if d.baked, err = config.Load(options.Config); err != nil {
			return err
		}
	}
	if options.Root != "" {
		if d.root, err = filepath.Abs(options.Root); err != nil || d.root == "/" || !exists(d.root+"/.") {
			return fmt.Errorf("%s cannot stand for the device's root: name a directory other than /", options.Root)
		}
	}
	exclusive := 0
	if !options.ReadOnly {
		// If this is the disk that the machine runs from, its active slot may not be the booted one.
		exclusive = os.O_EXCL
	}
	if d.disk, d.closeDisk, err = parttable.OpenDisk(options.Disk, flags|exclusive); errors.Is(err, syscall.EBUSY) {
		return fmt.Errorf("%w: %s is mounted, or another install is using it", bootenv.ErrBusy, options.Disk)
	} else if err != nil {
		return err
	}
	if err = d.openPartitions(flags); errors.Is(err, parttable.ErrNoPartition) && options.Config == "" {
		err = fmt.Errorf("%w: use a disk made by `twinboot image`, or give its --config", err)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", options.Disk, err)
	}
	return nil
}

func (d *Device) openPartitions(flags int) (err error) {
	has := func(ref config.Partition) bool {
		_, found := d.disk.Find(ref.OnDisk())
		return found
	}
	// Strux's layout is known by its names, as twinboot's own is.
	if asStrux := d.baked.Under(config.ContractStrux); d.baked.Partitions == config.Default().Partitions && !has(d.baked.Partitions.A) && has(asStrux.Partitions.A) {
		d.baked = asStrux
	}
	taken := map[int]bool{}
	for _, ref := range d.baked.Reserved() {
		if p, found := d.disk.Find(ref.OnDisk()); found && taken[p.Number] {
			return fmt.Errorf("the configuration names partition %d twice", p.Number)
		} else if found {
			taken[p.Number] = true
		}
	}
	if d.env, err = envpart.OpenDisk(d.disk, d.baked, flags); err != nil {
		return err
	}
	d.config, d.kernelRelease = config.File{Config: d.baked}, d.env.FactoryKernel()
	slots := map[bootenv.Slot]blockdev.Device{}
	for _, slot := range []bootenv.Slot{bootenv.A, bootenv.B} {
		part, err := d.disk.Open(d.baked.Partitions.Slot(slot).OnDisk())
		if err != nil {
			return err
		}
		slots[slot] = d.env.WithTrailer(slot, part)
	}
	d.openSlot = func(slot bootenv.Slot, _ int) (blockdev.Device, func(), error) { return slots[slot], func() {}, nil }
	return nil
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
