package initramfs

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/format/fwenv"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
)

// settleTime is how long to wait for a fixed disk after a removable one, and for
// the data partition after the others.
const settleTime = 2 * time.Second

// init cannot know which command has built it, so a remedy names the key of `build` and the flag of `initramfs`.
const (
	howToAddDriver = "add its driver to drivers in [build], or with `twinboot initramfs --driver`"
	howToPin       = "pin it with disk = in twinboot.toml, and build again"
)

// awaitStorage repeats a look until that succeeds, or is late. Absent storage is no slot's fault, so it costs no try.
func (m *machine) awaitStorage(look func(pin string, late bool) error) error {
	pin, given := m.cmdline.value("twinboot.disk")
	if !given {
		pin = m.Config.Disk
	}
	// Every driver has its say first, so that a clone cannot win by being quick.
	if err := m.modules.drivers(); err != nil {
		m.Note("%v", err)
	}
	m.supervisor.allow(m.Config.DiskTimeout.Duration)
	for start, announced := time.Now(), false; ; {
		m.modules.coldplug()
		m.armWatchdog()
		late := time.Since(start) >= m.Config.DiskTimeout.Duration
		err := look(pin, late)
		switch {
		case err == nil:
			return nil
		case late:
			return fmt.Errorf("after %v: %w", m.Config.DiskTimeout, err)
		case !announced && time.Since(start) > 3*time.Second:
			announced = true
			logf(levelNotice, "waiting up to %v for the disk: %v", m.Config.DiskTimeout, err)
		}
		time.Sleep(min(10*time.Millisecond+time.Since(start)/20, 200*time.Millisecond))
	}
}

// findDisk waits for the boot disk.
func (m *machine) findDisk() (found disk, err error) {
	var doubtSince time.Time
	err = m.awaitStorage(func(pin string, late bool) (err error) {
		disks := scanDisks()
		found, err = pickDisk(disks, m.Config.Board, pin)
		if err != nil || found.Removable || !found.hasAll(m.Config) {
			readUnseenTables(disks)
			found, err = pickDisk(disks, m.Config.Board, pin)
		}
		conf := m.Config
		conf.FwEnv = m.locateOnFlash(conf.FwEnv)
		if doubtful := found.Removable && pin == "" && sysblock.FixedDiskMayCome("/sys") || !found.hasAll(conf); err == nil && doubtful && !late {
			if doubtSince.IsZero() {
				logf(levelNotice, "%s could boot, but more devices may appear: waiting up to %v", found.Node, settleTime)
				doubtSince = time.Now()
			}
			if time.Since(doubtSince) < settleTime {
				err = errors.New("more may yet appear")
			}
		}
		if err == nil && found.tableUnseen {
			found, err = m.repairTable(found)
		}
		if err == nil {
			m.Devices, err = found.devices(conf.Board)
			m.Devices.FwEnv = found.locate(conf.FwEnv, disks)
		}
		return err
	})
	return found, err
}

// pickDisk finds the one disk that may be the boot disk. A clone has the same
// names and GUIDs, so only its place in the machine can tell it apart.
func pickDisk(disks []disk, board config.Board, pin string) (disk, error) {
	onDisk := slices.DeleteFunc(board.Reserved(), config.Partition.IsPath)
	if len(onDisk) == 0 {
		return disk{}, nil
	}
	var candidates []disk
	// nearMisses could be the boot disk but for one fault, and bystanders have nothing to do with it.
	var nearMisses, bystanders []string
	for _, d := range disks {
		missing := slices.IndexFunc(onDisk, func(ref config.Partition) bool { return !board.BootsWithout(ref) && d.find(ref) == nil })
		hasAny := slices.ContainsFunc(onDisk, func(ref config.Partition) bool { return d.find(ref) != nil })
		switch isElsewhere := pin != "" && !d.IsAt(pin); {
		case isElsewhere && missing < 0:
			nearMisses = append(nearMisses, fmt.Sprintf("%v is not at %s", d, pin))
		case isElsewhere || missing >= 0 && !hasAny && pin == "":
			bystanders = append(bystanders, d.String())
		case missing >= 0:
			nearMisses = append(nearMisses, fmt.Sprintf("%v has no partition %s", d, onDisk[missing]))
		case pin == "" && d.IsUSB():
			nearMisses = append(nearMisses, fmt.Sprintf("%v is on USB, and not pinned: %s", d, howToPin))
		default:
			candidates = append(candidates, d)
		}
	}
	if slices.ContainsFunc(candidates, func(d disk) bool { return !d.Removable }) {
		candidates = slices.DeleteFunc(candidates, func(d disk) bool { return d.Removable })
	}
	switch len(candidates) {
	case 0:
		reason := cmp.Or(strings.Join(nearMisses, ", "), explainAbsence(pin, bystanders))
		return disk{}, fmt.Errorf("no boot disk: %s", reason)
	case 1:
		return candidates[0], nil
	}
	return disk{}, fmt.Errorf("several disks could be the boot disk: %v: pin one with disk = in the configuration, or twinboot.disk=", candidates)
}

// explainAbsence says why the boot disk may not have appeared, without blaming the other disks.
func explainAbsence(pin string, others []string) string {
	seen := "no disk at all"
	if len(others) > 0 {
		seen = "only other disks are here, " + strings.Join(others, ", ")
	}
	if pin != "" {
		return fmt.Sprintf("%s: check the pin %s, or %s", seen, pin, howToAddDriver)
	}
	return fmt.Sprintf("%s: if it is on USB, %s; else %s", seen, howToPin, howToAddDriver)
}

// devices returns the partitions' device nodes, once they all exist.
func (d disk) devices(board config.Board) (devices bootinfo.Devices, err error) {
	parts := board.Partitions
	node := func(ref config.Partition) string {
		path := string(ref)
		if !ref.IsPath() {
			found := d.find(ref)
			if found == nil {
				return ""
			}
			path = found.Node
		}
		if _, statErr := os.Stat(path); statErr != nil && (!board.BootsWithout(ref) || !ref.IsPath()) {
			err = fmt.Errorf("no device %s", path)
		}
		return filepath.Clean(path)
	}
	devices = bootinfo.Devices{Env: node(parts.Env), A: node(parts.A), B: node(parts.B), Data: node(parts.Data)}
	if config.LoaderOf(board).WritesBootPartition() {
		devices.Boot = node(config.BootPartition)
	}
	devices.Members = map[string]bootinfo.Pair{}
	for name, m := range board.Slots {
		devices.Members[name] = bootinfo.Pair{A: node(m.A), B: node(m.B)}
	}
	nodes := devices.Nodes()
	if len(slices.Compact(slices.Sorted(slices.Values(nodes)))) < len(nodes) {
		err = errors.New("the configuration names one partition twice")
	}
	return devices, err
}

// locate stands in for udev's links by partition name, and finds d under a name that a clone has taken.
func (d disk) locate(locations []fwenv.Location, all []disk) []fwenv.Location {
	nodes := map[string]string{}
	for _, p := range d.Partitions {
		nodes["/dev/disk/by-partlabel/"+p.Name] = p.Node
	}
	for _, clone := range all {
		if len(d.Partitions) > 0 && slices.EqualFunc(clone.Partitions, d.Partitions, func(a, b sysblock.Partition) bool { return a.Partition == b.Partition }) {
			nodes[clone.Node] = d.Node
			for i, p := range clone.Partitions {
				nodes[p.Node] = d.Partitions[i].Node
			}
		}
	}
	locations = slices.Clone(locations)
	for i, l := range locations {
		locations[i].Path = cmp.Or(nodes[l.Path], l.Path)
	}
	return locations
}

// hasAll reports whether those devices are there too that a boot can do without.
func (d disk) hasAll(conf config.Config) bool {
	return (conf.Partitions.Data == "" || d.has(conf.Partitions.Data)) &&
		!slices.ContainsFunc(d.locate(conf.FwEnv, nil), func(l fwenv.Location) bool { return l.IsDevice() && !d.has(config.Partition(l.Path)) })
}
