// Package movein puts twinboot on the one partition of a running system, beside that system, which stays as the fallback.
package movein

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/envpart"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/state/trailer"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/medium"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/uboot"
)

// Options describes a move. Its strings are paths, but for Cmdline.
type Options struct {
	// Dir is where the partition is mounted.
	Dir, Config, Bundle           string
	Kernel, Initramfs, DeviceTree string
	Cmdline                       string
	SlotSize                      int64
	Progress                      func(device.Progress)
}

type move struct {
	Options
	conf      config.Config
	partition partition
	// bootFiles has the content of each, by its name.
	bootFiles     map[string][]byte
	kernelRelease string
}

func (m *move) path(name string) string { return filepath.Join(m.Dir, name) }

// Run has the next boot, and only that, try the bundle. Until that is confirmed, Run may be repeated.
func Run(ctx context.Context, o Options) (installer.Installed, error) {
	m := &move{Options: o}
	if err := m.prepare(); err != nil {
		return installer.Installed{}, err
	}
	isNew := !device.Exists(m.path(layout.FilesDir))
	if err := os.MkdirAll(m.path(layout.FilesDir), 0o700); err != nil {
		return installer.Installed{}, err
	}
	state, err := medium.Allocate(ctx, m.path(layout.StateFile), areas.PartitionSize)
	if err != nil {
		return installer.Installed{}, m.undo(isNew, err)
	}
	defer state.Close()
	if err := closeGate(state); err != nil {
		return installer.Installed{}, err
	}
	installed, err := m.fillSlots(ctx, state)
	if err != nil {
		err = m.undo(isNew, err)
	}
	return installed, err
}

func (m *move) fillSlots(ctx context.Context, state *blockdev.File) (installer.Installed, error) {
	a, err := medium.Allocate(ctx, m.path(layout.SlotAFile), trailer.Room(m.SlotSize))
	if err != nil {
		return installer.Installed{}, err
	}
	defer a.Close()
	b, err := medium.Allocate(ctx, m.path(layout.SlotBFile), trailer.Room(m.SlotSize))
	if err != nil {
		return installer.Installed{}, err
	}
	defer b.Close()
	disk := layout.Disk{Disk: parttable.Disk{Lockable: state}, Volumes: layout.Volumes{State: state, A: a, B: b}}
	return m.install(ctx, disk, state)
}

// undo gives the room back, which the old system may need. A script that is there already must keep its mark.
func (m *move) undo(isNew bool, err error) error {
	if isNew && !device.Exists(m.path(uboot.ScriptFile)) {
		return errors.Join(err, os.RemoveAll(m.path(layout.FilesDir)))
	}
	return err
}

// closeGate calls off an earlier attempt, unless that has been confirmed. A power cut may have kept its gate from opening.
func closeGate(file *blockdev.File) error {
	env := envpart.New(file, file)
	if state, _, err := env.Load(); err == nil && state.Slot(state.Active).Confirmed && state.Slot(state.Active).Hash != "" {
		return cmp.Or(env.Notes().SetGate(uboot.GateOpen), fmt.Errorf("%w: this device has moved already: reboot, and update it with `twinctl install`", bootenv.ErrRefused))
	}
	return env.Notes().SetGate(0)
}

func (m *move) install(ctx context.Context, disk layout.Disk, state *blockdev.File) (installed installer.Installed, _ error) {
	source, err := os.Open(m.Bundle)
	if err != nil {
		return installed, err
	}
	defer source.Close()
	// For the install, the old system stands in slot B.
	env := envpart.New(state, state)
	if err := cmp.Or(env.Replace(bootenv.Factory(bootenv.B, bootenv.Image{})), env.Notes().SetFactory(m.kernelRelease, false)); err != nil {
		return installed, err
	}
	// Under its real storage, the install would take slot B for confirmed, and open the gate for good.
	conf := m.conf
	conf.Storage, conf.Tries = layout.Partitions{}.Name(), 1
	d := device.OpenBooted(disk, conf, bootenv.B)
	if installed, err = installer.From(ctx, d, source, installer.InstallOptions{Source: m.Bundle, Progress: m.Progress}); err != nil {
		return installed, err
	}
	if installed.Slot == "" {
		return installed, errors.New("the bundle has no root image")
	}
	_, err = env.Update(func(s bootenv.State) (bootenv.State, error) {
		s.B = bootenv.SlotState{Status: bootenv.Empty}
		return s, nil
	})
	if err = cmp.Or(err, m.writeBootFiles(state)); err != nil {
		return installed, err
	}
	return installed, env.Notes().SetGate(uboot.GateOnce)
}

// writeBootFiles ends with the script. U-Boot reads no journal, so all must then be in its place.
func (m *move) writeBootFiles(state *blockdev.File) error {
	sector, err := m.partition.sectorOf(state.OS(), areas.Gate.Offset())
	if err != nil {
		return err
	}
	script, err := uboot.Script{Arch: runtime.GOARCH, Cmdline: uboot.Cmdline(runtime.GOARCH, m.Cmdline), Partition: m.partition.Number, Dir: "/" + layout.FilesDir + "/", Gate: sector}.Image()
	_ = os.Remove(m.path(filepath.Join(layout.FilesDir, uboot.GateLostFile)))
	if m.DeviceTree == "" {
		_ = os.Remove(m.path(filepath.Join(layout.FilesDir, uboot.DeviceTreeFile)))
	}
	for name, content := range m.bootFiles {
		err = cmp.Or(err, atomicfile.Write(m.path(filepath.Join(layout.FilesDir, name)), 0o600, content))
	}
	if err == nil {
		err = checkpoint(m.Dir)
	}
	if err == nil {
		err = atomicfile.Write(m.path(uboot.ScriptFile), 0o644, script)
	}
	return cmp.Or(err, checkpoint(m.Dir))
}
