// Package config reads twinboot.toml. docs/configuration.md describes each key.
package config

import (
	"fmt"
	"strings"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/format/fwenv"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/contract"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/state/unlocking"
)

// Path is where an initramfs and a root image each keep their configuration.
const Path = "/etc/twinboot/twinboot.toml"

// Config is a whole configuration.
type Config struct {
	Board
	Policy
	// Keys are the contents of KeyFiles.
	Keys keys.Ring `toml:"-"`
	// FwEnv is the content of FwEnvConfig. Only Load reads that, since no root image can change it.
	FwEnvConfig string           `toml:"fw_env_config,omitempty"`
	FwEnv       []fwenv.Location `toml:"-"`
	// Build and Variants are for `twinboot build` alone, which reads them by itself. No device gets them.
	Build    map[string]any `toml:"build,omitempty"`
	Variants map[string]any `toml:"variant,omitempty"`
}

// Board is what an initramfs is built around, so that no root image can change it.
type Board struct {
	Compatible      string     `toml:"compatible"`
	Contract        string     `toml:"contract,omitempty"`
	Storage         string     `toml:"storage,omitempty"`
	Kernel          string     `toml:"kernel"`
	Loader          string     `toml:"loader,omitempty"`
	Verity          bool       `toml:"verity"`
	Filesystems     []string   `toml:"filesystems,omitempty"`
	Disk            string     `toml:"disk,omitempty"`
	DiskTimeout     Duration   `toml:"disk_timeout"`
	GrowData        bool       `toml:"grow_data"`
	Watchdog        string     `toml:"watchdog"`
	WatchdogTimeout Duration   `toml:"watchdog_timeout"`
	Partitions      Partitions `toml:"partitions"`
	// Slots has the members of each slot group beside its root.
	Slots     map[string]Member `toml:"slots,omitempty"`
	Bootcount Bootcount         `toml:"bootcount,omitempty"`
	// Recovery has a device on which no slot boots take a bundle from a USB stick.
	Recovery bool `toml:"recovery,omitempty"`
	// Data says how the data partition is encrypted.
	Data unlocking.Settings `toml:"data,omitempty"`
}

// The values of Board.Kernel.
const (
	KernelShared = "shared"
	KernelKexec  = "kexec"
	KernelLoader = "loader"
)

// Policy is what a root image's own configuration may change.
type Policy struct {
	KeyFiles         []string              `toml:"keys"`
	TrustBundleHash  bool                  `toml:"trust_bundle_hash"`
	Tries            int                   `toml:"tries"`
	ConfirmDeadline  Duration              `toml:"confirm_deadline"`
	WatchdogHandover bool                  `toml:"watchdog_handover"`
	Identity         string                `toml:"identity,omitempty"`
	SingleSlots      map[string]SingleSlot `toml:"single_slots,omitempty"`
	Handlers         map[string]Handler    `toml:"handlers,omitempty"`
	Bootloaders      map[string]Bootloader `toml:"bootloaders,omitempty"`
	Root             Root                  `toml:"root"`
	Reset            Reset                 `toml:"reset"`
	HTTP             HTTP                  `toml:"http"`
	Hooks            Hooks                 `toml:"hooks"`
	Fallback         Fallback              `toml:"fallback"`
	Agent
}

// Fallback says when a confirmed release that keeps crashing is given up.
type Fallback struct {
	// Boots is how many in a row may end before Settle. If it is 0, any number may.
	Boots  int      `toml:"boots"`
	Settle Duration `toml:"settle"`
}

// Reset says what outlasts a factory reset.
type Reset struct {
	Keep []string `toml:"keep,omitempty"`
}

// Partitions names the partitions of the boot disk.
type Partitions struct {
	Env  Partition `toml:"env"`
	A    Partition `toml:"a"`
	B    Partition `toml:"b"`
	Data Partition `toml:"data"`
}

// Slot returns a slot's partition.
func (p Partitions) Slot(slot bootenv.Slot) Partition {
	if slot == bootenv.A {
		return p.A
	}
	return p.B
}

// All lists the partitions in the order of their fields.
func (p Partitions) All() []Partition { return []Partition{p.Env, p.A, p.B, p.Data} }

func partitionsNamed(n layout.Names) Partitions {
	return Partitions{Env: Partition(n.State), A: Partition(n.A), B: Partition(n.B), Data: Partition(n.Data)}
}

// Partition is a GPT name, a number, or a device's path.
type Partition string

// UnmarshalText lets a number stand without quotes.
func (p *Partition) UnmarshalText(text []byte) error {
	*p = Partition(text)
	return nil
}

// IsPath reports whether p names a device, and not a part of the boot disk.
func (p Partition) IsPath() bool { return strings.HasPrefix(string(p), "/") }

// OnDisk is the name or number to look for in a partition table. A path counts by its last digits.
func (p Partition) OnDisk() string {
	if !p.IsPath() {
		return string(p)
	}
	return string(p[len(strings.TrimRight(string(p), "0123456789")):])
}

// Root says how the root file system is assembled.
type Root struct {
	Overlay string   `toml:"overlay"`
	Persist []string `toml:"persist"`
	// Direct has the paths that are plain folders on the data partition, and not in any overlay.
	Direct []string `toml:"direct"`
	// Identity has patterns of files in /etc that the device keeps from the first image that has them.
	Identity []string `toml:"identity"`
	// Follow has the paths that describe the image, so that the device's changes to them hold only for the image that they were made on.
	Follow []string `toml:"follow"`
}

// The values of Root.Overlay.
const (
	OverlayPersistent = "persistent"
	OverlayDiscard    = "discard"
	OverlayMemory     = "memory"
	OverlayNone       = "none"
)

// Duration is written like "90s" or "10m".
type Duration struct{ time.Duration }

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	if d.Duration, err = time.ParseDuration(strings.ToLower(string(text))); err != nil || d.Duration < 0 {
		return fmt.Errorf(`%q is not a duration: write it like "90s", "10m" or "24h"`, text)
	}
	return nil
}

// Span is a Duration that may be written in days or weeks too, which earlier releases do not read.
type Span Duration

// MarshalText implements encoding.TextMarshaler.
func (s Span) MarshalText() ([]byte, error) { return Duration(s).MarshalText() }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Span) UnmarshalText(written []byte) error {
	length, ok := text.ParseSpan(string(written))
	s.Duration = length
	if !ok {
		return fmt.Errorf(`%q is not a duration: write it like "12h", "30d" or "2w"`, written)
	}
	return nil
}

// AllFilesystems lists what a slot can hold.
func AllFilesystems() []string {
	return []string{superblock.Ext4, superblock.Squashfs, superblock.Erofs}
}

// Default is the configuration before any file is read.
func Default() Config {
	return Config{
		Board: Board{
			Contract:        contract.Own,
			Kernel:          KernelShared,
			GrowData:        true,
			Watchdog:        "/dev/watchdog",
			WatchdogTimeout: Duration{time.Minute},
			DiskTimeout:     Duration{30 * time.Second},
			Partitions:      Partitions{Env: "twinboot-env", A: "twinboot-a", B: "twinboot-b", Data: "twinboot-data"},
		},
		Policy: Policy{
			HTTP:            defaultHTTP(),
			Hooks:           Hooks{Timeout: Duration{2 * time.Minute}},
			Agent:           defaultAgent(),
			Tries:           3,
			Fallback:        Fallback{Settle: Duration{2 * time.Minute}},
			ConfirmDeadline: Duration{10 * time.Minute},
			Root: Root{
				Overlay: OverlayPersistent, Persist: []string{"/var", "/home", "/root", "/srv"},
				Direct:   defaultDirect(),
				Identity: []string{"/etc/ssh/ssh_host_*", "/etc/dropbear/dropbear_*_host_key"},
				Follow: []string{
					"/etc/ld.so.cache", "/etc/os-release", "/etc/udev/hwdb.bin", "/var/cache/ldconfig", "/var/lib/apt/extended_states",
					"/var/lib/dpkg", "/var/lib/opkg", "/var/lib/pacman/local", "/var/lib/rpm", "/var/lib/systemd/catalog",
				},
			},
		},
	}
}

// InitPaths lists where a root's init may be, unless init= says. The kernel would
// try /bin/sh next, which would be a shell that nobody asked for.
func InitPaths() []string { return []string{"/sbin/init", "/etc/init", "/bin/init"} }

// MountPoints lists where init mounts something into every root.
func MountPoints() []string { return []string{"/data", "/dev", "/proc", "/run", "/sys"} }
