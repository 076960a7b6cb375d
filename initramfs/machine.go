package initramfs

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/u-root/u-root/pkg/mount"
	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/format/modplan"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/envpart"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/medium"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
)

// A machine is the kernel's side of a boot: modules, disks, mounts and the watchdog. It is the chooser's Machine.
type machine struct {
	Config  config.Config
	Devices bootinfo.Devices
	Env     *envpart.Env

	cmdline    cmdline
	modules    *modules
	supervisor *supervisor
	storage    storage
	// encrypted is the storage too, or nil if /data is plain. isKeyLocked is true once the TPM or the helper gives no key.
	encrypted   *onEncrypted
	isKeyLocked bool
	// hasSecrets is true once the volume is open, or something sealed is in the clear.
	hasSecrets bool
	// kernel is nil if no other kernel is to run.
	kernel  kernelSwitch
	mounted *slot
	info    bootinfo.Info
}

func newMachine() *machine {
	features := []string{bootinfo.Reconcile, bootinfo.Fallback, bootinfo.Direct}
	return &machine{supervisor: supervise(nil), info: bootinfo.Info{Schema: 1, Features: features}}
}

func (m *machine) armWatchdog() {
	m.supervisor.arm(m.Config.Watchdog, m.Config.WatchdogTimeout.Duration)
}

// setUp mounts the kernel's own file systems, and reads what the initramfs was built with.
func (m *machine) setUp() error {
	for _, fs := range []struct {
		source, path, kind, options string
		flags                       uintptr
	}{
		{"devtmpfs", "/dev", "devtmpfs", "mode=0755", unix.MS_NOSUID},
		{"proc", "/proc", "proc", "", unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC},
		{"sysfs", "/sys", "sysfs", "", unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC},
		{"tmpfs", "/run", "tmpfs", "mode=0755", unix.MS_NOSUID | unix.MS_NODEV},
	} {
		if err := mountAt(fs.source, fs.path, fs.kind, fs.options, fs.flags); err != nil {
			return err
		}
	}
	// A trial that panics must come back by itself, whatever the command line lacks.
	const panicSetting = "/proc/sys/kernel/panic"
	if sysblock.ReadLine(panicSetting) == "0" {
		_ = os.WriteFile(panicSetting, []byte("5"), 0)
	}
	m.cmdline = parseCmdline(sysblock.ReadLine("/proc/cmdline"))

	var plan modplan.Plan
	raw, err := os.ReadFile(modplan.Path)
	if err == nil {
		err = json.Unmarshal(raw, &plan)
	}
	if err != nil {
		return fmt.Errorf("the list of modules: %w", err)
	}
	m.modules = startModules(plan, m.cmdline)
	if m.Config, err = config.Load(config.Path); err != nil {
		return err
	}
	m.storage = layout.Pick[storage](config.LayoutOf(m.Config.Board), onPartitions{m}, onUBI{m}, &inFiles{machine: m})
	if m.Config.EncryptsData() {
		m.encrypted = &onEncrypted{onPartitions: onPartitions{m}}
		m.storage = m.encrypted
	}
	return nil
}

func mountAt(source, path, kind, options string, flags uintptr) error {
	_, err := mount.Mount(source, path, kind, options, flags, func() error { return os.MkdirAll(path, 0o755) })
	if cause := unix.Errno(0); errors.As(err, &cause) {
		return fmt.Errorf("mount %s as %s: %w", source, kind, cause)
	}
	return err
}

func (m *machine) Word(name string) (string, bool) { return m.cmdline.value(name) }
func (m *machine) Progress()                       { m.supervisor.allow(0) }

func (m *machine) OpenNode(node string) (blockdev.Device, func(), error) {
	return medium.Open(node, os.O_RDONLY)
}

func (*machine) Alert(format string, args ...any) { logf(levelError, format, args...) }
func (*machine) Warn(format string, args ...any)  { logf(levelWarning, format, args...) }

func (m *machine) Note(format string, args ...any) {
	m.Warn(format, args...)
	m.info.Notes = append(m.info.Notes, oneLine(fmt.Sprintf(format, args...)))
}
