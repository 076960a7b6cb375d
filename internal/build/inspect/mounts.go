package inspect

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/build/fstab"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/contract"
)

// DiskOf says how much of a root's old layout the devices may still have. device may be nil.
func DiskOf(device *config.Config) fstab.Disk {
	switch {
	case device == nil:
		return fstab.NewDisk
	case device.Contract != contract.Own:
		return fstab.AdoptedDisk
	case config.LayoutOf(device.Board).HasSlotFiles():
		return fstab.MovedInDisk
	}
	return fstab.NewDisk
}

// checkMounts warns of the mounts and the swap that would stop a boot, or make a unit of systemd fail.
func (f *Findings) checkMounts(root config.Files, device *config.Config) {
	table, _ := root.ReadFile(fstab.Path)
	hasSystemd := InitOf(root).RunsSystemd()
	lines := fstab.Judge(table, DiskOf(device))
	if hasSystemd && device != nil {
		fstab.DoubtCovered(lines, device.Root.Persist)
	}
	for _, line := range lines {
		switch {
		case line.Verdict == fstab.Root && hasSystemd:
			f.warn("take the line for / out of the image's %s, "+
				"or systemd-remount-fs may fail, and every update roll back", fstab.Path)
		case line.Verdict == fstab.Drop || line.Verdict == fstab.Doubt:
			f.warn("take line %d out of the image's %s, or the device may not boot healthy: %s",
				line.Number, fstab.Path, line.Reason)
		case line.Verdict == fstab.Refuse:
			f.warn("line %d of the image's %s: %s", line.Number, fstab.Path, line.Reason)
		case line.Verdict == fstab.Optional && hasSystemd:
			f.warn("by its %s, the image waits for %s, which a new disk will not have: "+
				"take that line out, or add nofail", fstab.Path, line.Source)
		}
	}
	if hasSystemd {
		f.checkMountUnits(root, DiskOf(device))
		f.checkCryptTable(root)
	}
}

// checkMountUnits judges the units that stand in for lines of the mount table.
func (f *Findings) checkMountUnits(root config.Files, disk fstab.Disk) {
	for _, unit := range enabledUnits(root) {
		last := func(key, otherwise string) string {
			values := append([]string{otherwise}, settings(root, unit, key)...)
			return values[len(values)-1]
		}
		var entry string
		switch {
		case path.Ext(unit) == ".mount":
			entry = fmt.Sprintln(last("What", "none"), last("Where", "none"), last("Type", "auto"))
		case path.Ext(unit) == ".swap":
			entry = last("What", "none") + " none swap"
		case path.Base(unit) == "dphys-swapfile.service":
			files := append([]string{"/var/swap"}, settings(root, "/etc/dphys-swapfile", "CONF_SWAPFILE")...)
			entry = files[len(files)-1] + " none swap"
		}
		for _, line := range fstab.Judge([]byte(entry), disk) {
			if line.Verdict == fstab.Drop || line.Verdict == fstab.Doubt {
				f.warn("disable %s in the root, or it may fail, and every update roll back: %s",
					path.Base(unit), line.Reason)
			}
		}
	}
}

func (f *Findings) checkCryptTable(root config.Files) {
	table, _ := root.ReadFile("/etc/crypttab")
	for line := range strings.Lines(string(table)) {
		fields := strings.Fields(line)
		if len(fields) < 2 || fields[0][0] == '#' {
			continue
		}
		options := strings.Split(fields[len(fields)-1], ",")
		if !slices.Contains(options, "nofail") && !slices.Contains(options, "noauto") {
			f.warn("by its /etc/crypttab, the image waits for %s, which a new disk will not have: "+
				"take that line out, or add nofail", fields[1])
		}
	}
}
