// Package config reads twinboot.toml. docs/configuration.md describes each key.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/fwenv"
	"github.com/twinboot/twinboot/internal/keys"
	"github.com/twinboot/twinboot/internal/superblock"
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
}

// Board is what an initramfs is built around, so that no root image can change it.
type Board struct {
	Compatible      string     `toml:"compatible"`
	Contract        string     `toml:"contract,omitempty"`
	Kernel          string     `toml:"kernel"`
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
	Root             Root                  `toml:"root"`
	Reset            Reset                 `toml:"reset"`
	HTTP             HTTP                  `toml:"http"`
	Hooks            Hooks                 `toml:"hooks"`
	Agent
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
	// Identity has patterns of files in /etc that the device keeps from the first image that has them.
	Identity []string `toml:"identity"`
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

// AllFilesystems lists what a slot can hold.
func AllFilesystems() []string {
	return []string{superblock.Ext4, superblock.Squashfs, superblock.Erofs}
}

// Default is the configuration before any file is read.
func Default() Config {
	return Config{
		Board: Board{
			Contract:        ContractOwn,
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
			ConfirmDeadline: Duration{10 * time.Minute},
			Root: Root{
				Overlay: OverlayPersistent, Persist: []string{"/var", "/home", "/root", "/srv"},
				Identity: []string{"/etc/ssh/ssh_host_*", "/etc/dropbear/dropbear_*_host_key"},
			},
		},
	}
}

func (c *Config) check() error {
	switch {
	case c.Compatible == "":
		return errors.New(`compatible is missing: name the kind of device, like compatible = "acme-gateway"`)
	case c.Keys.IsEmpty():
		return errors.New(`keys is missing or empty: list public keys, like keys = ["release.pub"]`)
	case c.Tries < 1 || c.Tries > 99:
		return fmt.Errorf("tries is %d: use 1 to 99", c.Tries)
	case c.Watchdog != "" && !strings.HasPrefix(c.Watchdog, "/dev/"):
		return fmt.Errorf(`watchdog cannot be %q: name a device, like "/dev/watchdog1", or "" for none`, c.Watchdog)
	case c.WatchdogTimeout.Duration < 3*time.Second || c.WatchdogTimeout.Duration > time.Hour:
		return fmt.Errorf("watchdog_timeout is %v: use 3s to 1h", c.WatchdogTimeout)
	}
	problems := []error{
		c.checkContract(),
		c.checkPartitions(),
		c.checkDestinations(),
		c.HTTP.Check(),
		c.Hooks.check(),
		c.Agent.check(c.ConfirmDeadline.Duration),
		blockdev.RefuseRawFlash(c.Disk),
		oneOf("kernel", &c.Kernel, KernelShared, KernelKexec, KernelLoader),
		checkPatterns("reset.keep", c.Reset.Keep, "/"),
		checkPatterns("root.identity", c.Root.Identity, "/etc/"),
		oneOf("root.overlay", &c.Root.Overlay, OverlayPersistent, OverlayDiscard, OverlayMemory, OverlayNone),
		checkPaths("root.persist", c.Root.Persist, "/data", "/dev", "/proc", "/run", "/sys"),
	}
	for i := range c.Filesystems {
		problems = append(problems, oneOf("filesystems", &c.Filesystems[i], AllFilesystems()...))
	}
	return cmp.Or(problems...)
}

func (b Board) checkPartitions() error {
	all := b.Partitions.All()
	// An adopted board need have no partition for data, nor for a state that is in U-Boot's environment.
	optional := []bool{b.SharesEnvironment(), false, false, b.IsAdopted()}
	for i, partition := range all {
		if partition == "" && optional[i] {
			continue
		}
		if partition == "" || slices.Index(all, partition) != i {
			return errors.New("partitions: env, a, b and data must be four different partitions")
		}
		if err := blockdev.RefuseRawFlash(string(partition)); err != nil {
			return fmt.Errorf("partitions: %w", err)
		}
	}
	return nil
}

func checkPatterns(key string, patterns []string, below string) error {
	for _, pattern := range patterns {
		clean := path.Clean(pattern)
		if _, err := path.Match(pattern, ""); err != nil || strings.ContainsAny(pattern, ":\x00") || clean == "/data" || !strings.HasPrefix(clean, below) {
			return fmt.Errorf("%s cannot hold %q: name files below %s, with * and ? if need be, and no colon", key, pattern, below)
		}
	}
	return checkPaths(key, patterns)
}

// oneOf takes a word in either letter case, and leaves it in lower case.
func oneOf(key string, value *string, valid ...string) error {
	if *value = strings.ToLower(*value); !slices.Contains(valid, *value) {
		return fmt.Errorf("%s cannot be %q: use one of %s", key, *value, strings.Join(valid, ", "))
	}
	return nil
}

// checkPaths cleans the paths in place.
func checkPaths(key string, paths []string, forbidden ...string) error {
	for i, name := range paths {
		paths[i] = path.Clean(name)
		if !path.IsAbs(name) || paths[i] == "/" {
			return fmt.Errorf("%s cannot hold %q: use absolute paths below /", key, name)
		}
		for _, dir := range forbidden {
			if strings.HasPrefix(paths[i]+"/", dir+"/") {
				return fmt.Errorf("%s cannot hold %q, because %s is a mount of its own", key, name, dir)
			}
		}
	}
	return nil
}

// InitPaths lists where a root's init may be, unless init= says. The kernel would
// try /bin/sh next, which would be a shell that nobody asked for.
func InitPaths() []string { return []string{"/sbin/init", "/etc/init", "/bin/init"} }
