package config

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

func (c *Config) check() error {
	switch {
	case c.Compatible == "":
		return errors.New(`compatible is missing: name the kind of device, like compatible = "acme-gateway"`)
	case c.Keys.IsEmpty():
		return errors.New(`keys is missing or empty: list public keys, like keys = ["release.pub"]`)
	case c.Tries < 1 || c.Tries > 99:
		return fmt.Errorf("tries is %d: use 1 to 99", c.Tries)
	case c.Fallback.Boots < 0 || c.Fallback.Boots == 1 || c.Fallback.Boots > 99:
		return fmt.Errorf("fallback.boots is %d: use 2 to 99, or 0 for no fallback", c.Fallback.Boots)
	case c.Fallback.Settle.Duration < time.Second:
		return errors.New("fallback.settle must be at least 1s")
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
		oneOf("kernel", &c.Kernel, KernelShared, KernelKexec, KernelLoader),
		c.checkLoader(),
		c.checkStorage(),
		c.checkData(),
		CheckWith(*c, nil),
		checkPatterns("reset.keep", c.Reset.Keep, "/"),
		checkPatterns("root.identity", c.Root.Identity, "/etc/"),
		oneOf("root.overlay", &c.Root.Overlay, OverlayPersistent, OverlayDiscard, OverlayMemory, OverlayNone),
		checkPaths("root.persist", c.Root.Persist, MountPoints()...),
		checkPaths("root.follow", c.Root.Follow, MountPoints()...),
		c.Root.checkFollow(),
		checkPaths("root.direct", c.Root.Direct, MountPoints()...),
		c.Root.checkDirect(),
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
	*value = strings.ToLower(*value)
	if !slices.Contains(valid, *value) {
		return fmt.Errorf("%s cannot be %q: use one of %s", key, *value, strings.Join(valid, ", "))
	}
	return nil
}

// checkFollow guards the user's files, since what it lists is deleted in the end.
func (r Root) checkFollow() error {
	for _, name := range r.Follow {
		if strings.ContainsAny(name, "*?[") {
			return fmt.Errorf("root.follow takes no patterns, like %q: name the file or its folder", name)
		}
		if name == "/etc" || slices.Contains(Default().Root.Persist, name) {
			return fmt.Errorf("root.follow cannot hold %q, or an update would drop all that the device keeps there: name what is below it", name)
		}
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
			if inroot.Within(paths[i], dir) {
				return fmt.Errorf("%s cannot hold %q, because %s is a mount of its own", key, name, dir)
			}
		}
	}
	return nil
}
