// Package device opens the running device, or a disk image, for everything that twinctl does:
// its slots, boot state, configuration, keys and hooks.
package device

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/internal/base/version"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/envpart"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/emmc"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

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
	// Baked is the configuration that init has, and Config the one in force.
	Baked  config.Config
	Config config.File
	// ConfigErr is set if the slot's own configuration is unusable.
	ConfigErr error
	// slotKeys are the keys that it lists, if any.
	slotKeys keys.Ring

	// Boot and bootDir are zero for a disk.
	Boot          bootinfo.Info
	bootDir       string
	KernelRelease string
	// Root is where files go. It is empty for a disk that has no stand-in for it.
	Root string

	Env      *envpart.Env
	OpenSlot func(slot bootenv.Slot, flags int) (s blockdev.Device, release func(), err error)
	// OpenEMMC opens the boot disk's boot areas. It is nil for a disk that is not running.
	OpenEMMC func() (emmc.Card, error)
	// disk is zero for a running device.
	disk      parttable.Disk
	closeDisk func() error
}

// IsRunning is false for a disk.
func (d *Device) IsRunning() bool { return d.bootDir != "" }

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
	d.Env.Program = cmp.Or(options.Program, "twinctl")
	return d, nil
}

// Close releases the device.
func (d *Device) Close() (err error) {
	if d.Env != nil {
		err = d.Env.Close()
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
	d.Boot, d.bootDir, d.Baked, d.Root = info, dir, baked.Config, "/"
	d.Config, d.ConfigErr = config.Layer(inroot.Dir(d.SlotDir()), config.Path, d.Baked)
	if d.Config.SetsKeys {
		d.slotKeys = d.Config.Keys
	}
	d.ConfigErr = cmp.Or(d.ConfigErr, d.checkInitTookConfig())
	if options.Config != "" {
		if _, err := os.Stat(options.Config); err != nil {
			return fmt.Errorf("configuration: %w", err)
		}
		if d.Config, err = config.Layer(config.Host, options.Config, d.Baked); err != nil {
			return err
		}
	}
	var names unix.Utsname
	if err := unix.Uname(&names); err != nil {
		return err
	}
	d.KernelRelease = cmp.Or(info.KernelRelease, unix.ByteSliceToString(names.Release[:]))

	d.OpenSlot = func(slot bootenv.Slot, flags int) (blockdev.Device, func(), error) {
		if lost := d.lostFile(slot); lost != nil {
			return lost, lost.release, nil
		}
		part, release, err := d.openSide(info.Devices.Node(slot), slot, flags)
		return d.Env.WithTrailer(slot, part), release, err
	}
	d.OpenEMMC = func() (emmc.Card, error) { return emmc.Open(d.bootDisk().Node, d.KernelRelease) }
	state := envpart.Running{Board: d.Baked.Board, Tries: d.Config.Tries, Devices: info.Devices, Dir: dir, DevDir: "/dev", ToolsLock: "/var/lock/fw_printenv.lock"}
	if d.Env, err = state.Open(flags); err != nil {
		return err
	}
	if info.HasData {
		dir = path.Join("/data", bootinfo.DataDir)
	}
	d.Env.KeepRecordsIn(dir)
	return nil
}

// Booted is the slot that runs, and on a disk the active one.
func (d *Device) Booted(state bootenv.State) bootenv.Slot {
	if d.Boot.Slot != "" {
		return d.Boot.Slot
	}
	return state.Active
}

// Load reads the boot state, with warnings about its copies.
func (d *Device) Load() (bootenv.State, []string, error) {
	state, warnings, err := d.Env.Load()
	if errors.Is(err, bootenv.ErrNoState) {
		err = fmt.Errorf("%w: the next boot rebuilds it from the slots", err)
	}
	return state, warnings, err
}

// BootDir is where init has published, which is empty for a disk.
func (d *Device) BootDir() string { return d.bootDir }

// SlotDir is where the booted image is mounted, without the overlay.
func (d *Device) SlotDir() string { return filepath.Join(d.bootDir, bootinfo.SlotDir) }

// Newest is the version that a bundle which nobody chose must be above. An older one must not take the slot of a release that is owed another trial.
func (d *Device) Newest(state bootenv.State) string {
	if doubted, blamed := state.Doubted(d.Config.Retry.Rounds); doubted && !blamed && d.IsRunning() && state.HasFailed(state.Slot(state.Active.Other()).Hash) {
		return version.Max(state.Newest(), state.Slot(state.Active.Other()).Version)
	}
	return state.Newest()
}

// MachineID returns "" if the system has none yet, and for a disk without a stand-in for its root.
func (d *Device) MachineID() string {
	if d.Root == "" {
		return ""
	}
	content, _ := os.ReadFile(filepath.Join(d.Root, "etc/machine-id"))
	return strings.TrimSpace(string(content))
}
