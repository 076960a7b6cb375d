// Package project reads the [build] table of twinboot.toml, and readies a root by that table:
// it finds the kernel, picks the drivers, and adds twinctl.
package project

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/tomlfile"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/build/board"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/rootfs"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/state/combos"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/uboot"
)

// FileName is what a project's file is called. It is the device's configuration too.
const FileName = "twinboot.toml"

// The values of the key confirm.
const (
	ByAgent       = "agent"
	AtBoot        = "boot"
	ByApplication = "application"
)

// The values of the key ssh_host_keys. Without the key, the root's own stay, and get a warning.
const (
	keysPerDevice = "device"
	keysRenewed   = "renew"
)

// Project is a file that has been read.
type Project struct {
	option.Set
	Config config.Config
	Family board.Family
	// IsAltered is true if Config is not what the file's common part says.
	IsAltered bool
	// AllKeys has the keys that the devices of any variant trust.
	AllKeys keys.Set
	// KeyFiles names the private keys that the file does, whatever signs this build.
	KeyFiles []string
	// KernelRelease is that of the kernel which Find has taken, if it shows.
	KernelRelease string
	// LosesFIT is true for a development build of a project that signs a FIT.
	LosesFIT bool
	// ambiguity is the key by which a variant differs, if nothing tells its devices from the common ones.
	ambiguity string
	// Say is told what has been found or added.
	Say func(format string, args ...any)
	// Warn is told what may be wrong.
	Warn func(messages ...string)
}

func defaults() option.Set {
	return option.Set{
		Key: "release.key", Out: "out", Deltas: 3, Confirm: ByAgent,
		SlotSize: config.Size{Bytes: 1 << 30}, DataSize: config.Size{Bytes: 256 << 20}, SectorSize: 512,
	}
}

// Load reads a project as a variant has it, or for "" its common part. It refuses what would fail only on a device.
// The paths in the result count from the working directory.
func Load(path, variant string) (*Project, error) {
	f, err := readFile(path)
	if err != nil {
		return nil, err
	}
	content, err := f.textOf(variant)
	if err != nil {
		return nil, err
	}
	p := &Project{IsAltered: variant != "", AllKeys: f.allKeys()}
	if p.Config, err = config.LoadFrom(replaced{config.Host, path, content}, path); err != nil {
		return nil, err
	}
	document := struct {
		Build option.Set `toml:"build"`
	}{defaults()}
	// readFile has reported unknown keys, with their lines.
	if _, err := tomlfile.Decode(path, content, &document); err != nil {
		return nil, err
	}
	p.Set = document.Build
	p.Confirm, p.HostKeys, p.Compression = strings.ToLower(p.Confirm), strings.ToLower(p.HostKeys), strings.ToLower(p.Compression)
	if key, err := p.check(); err != nil {
		return nil, fmt.Errorf("%s:%d: %w", path, f.lineOf(variant, key), err)
	}
	if variant != "" && !f.sets(variant, "build.out") {
		p.Out = filepath.Join(p.Out, strings.ToLower(variant))
	}
	p.MapPaths(func(name string) string { return beside(path, name) })
	p.ConfigFile, p.Variant, p.Compatible = path, variant, p.Config.Compatible
	p.KeyFiles, p.ambiguity = append([]string{p.Key, p.SecureBootKey, p.FITKey, p.StruxKey}, p.AlsoSign...), f.ambiguity(variant)
	p.Channel = cmp.Or(p.Channel, p.Config.Channel.Name)
	if err := p.refuseDevelopmentKey(); err != nil {
		return nil, err
	}
	p.Family, err = board.Load(p.Board)
	return p, err
}

// CheckAudience refuses to publish a variant's release to devices of another kind.
func (p *Project) CheckAudience() error {
	if p.ambiguity == "" {
		return nil
	}
	return fmt.Errorf("the variant %s has its own %s, and would be offered to every %s: "+
		"give it a compatible or a channel.name in %s",
		p.Variant, p.ambiguity, p.Compatible, p.ConfigFile)
}

// check returns the key that is wrong, with the mistake.
func (p *Project) check() (key string, _ error) {
	var broken combos.Rule
	doubts := inspect.Doubts(p.Config)
	switch {
	case len(doubts) > 0 && strings.HasPrefix(doubts[0], "health"):
		return "confirm_deadline", errors.New(doubts[0])
	case len(doubts) > 0:
		return "http.headers", errors.New(doubts[0])
	case errors.As(config.CheckWith(p.Config, combos.InUse{combos.Checker: p.Checker != ""}), &broken):
		return "build.e2fsck", broken
	case (strings.TrimSpace(p.Signer) == "") != (p.SignerKey == ""):
		return "build.signer", errors.New("signer and signer_key go together: name the program, and its public key's file")
	case !slices.Contains([]string{"", "gzip", "zstd", "none"}, p.Compression):
		return "build.compress", fmt.Errorf("compress cannot be %q: use gzip, zstd or none", p.Compression)
	case rootfs.CheckFilesystem(p.Filesystem) != nil:
		return "build.filesystem", fmt.Errorf("filesystem %w", rootfs.CheckFilesystem(p.Filesystem))
	case p.OldestDisk != "" && version.Check(p.OldestDisk) != nil:
		return "build.oldest_disk", version.Check(p.OldestDisk)
	case !slices.Contains([]string{ByAgent, AtBoot, ByApplication}, p.Confirm):
		return "build.confirm", fmt.Errorf("confirm cannot be %q: use agent, boot or application", p.Confirm)
	case !slices.Contains([]string{"", keysPerDevice, keysRenewed}, p.HostKeys):
		return "build.ssh_host_keys", fmt.Errorf("ssh_host_keys cannot be %q: use device or renew", p.HostKeys)
	case p.HostKeys != "" && p.Config.Root.Overlay != config.OverlayPersistent:
		return "build.ssh_host_keys", fmt.Errorf("with root.overlay = %q, a device cannot keep host keys in /etc: "+
			"take ssh_host_keys out, and have sshd use keys in /data", p.Config.Root.Overlay)
	case p.Deltas < 0:
		return "build.deltas", errors.New("deltas cannot be negative")
	case p.Out == "" || p.Key == "" && p.Signer == "":
		return "build", errors.New("out and key cannot be empty")
	case p.Arch != "" && program.CheckArch(p.Arch) != nil:
		return "build.arch", program.CheckArch(p.Arch)
	}
	_, err := uboot.Script{Cmdline: p.Cmdline}.Text()
	return "build.cmdline", err
}

// beside resolves a name that the project's file gives.
func beside(projectFile, name string) string {
	if name == "" || filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(filepath.Dir(projectFile), name)
}
