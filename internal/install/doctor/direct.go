package doctor

import (
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
)

// checkDirectPaths warns of each path that should be direct, and is still in an overlay.
func (e *examination) checkDirectPaths() {
	// The oldest init does not say that it has /data, but only that it is degraded without.
	if !e.IsRunning() || !e.Boot.HasData && e.Boot.Degraded {
		return
	}
	isDefault := slices.Equal(e.Config.Root.Direct, config.Default().Root.Direct)
	for _, name := range e.Config.Root.Direct {
		if isDefault && !device.Exists(name) && !config.HasEngineFor("", name) || e.isOutsideOverlays(name) {
			continue
		}
		if !slices.Contains(e.Boot.Features, bootinfo.Direct) {
			e.warn("give the device a newer initramfs, or have the image link that path to a folder in /data",
				"this device's initramfs knows no direct paths, so %s is in an overlay, "+
					"where a container engine cannot use its overlay driver", name)
			continue
		}
		isAbout := func(note string) bool { return strings.HasPrefix(note, name+" ") }
		if at := slices.IndexFunc(e.Boot.Notes, isAbout); at >= 0 {
			e.warn("see to that, and reboot", "%s", e.Boot.Notes[at])
		} else {
			e.warn("reboot", "%s is not a direct path yet, since it was not in use when the device booted", name)
		}
	}
}

// isOutsideOverlays reports whether name is a direct path, or has been given a plain file system in another way.
func (e *examination) isOutsideOverlays(name string) bool {
	resolved, _ := inroot.Dir("/").Resolve(name)
	holds := func(dir string) bool { return inroot.Within(resolved, dir) }
	var stat unix.Statfs_t
	return slices.ContainsFunc(slices.Concat(e.Boot.Direct, config.MountPoints()), holds) ||
		unix.Statfs(name, &stat) == nil && stat.Type != unix.OVERLAYFS_SUPER_MAGIC && stat.Flags&unix.ST_RDONLY == 0
}
