package fstab

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/state/config"
)

// A Verdict is what must become of a line.
type Verdict int

const (
	// Keep is for a line that is fine as it is.
	Keep Verdict = iota
	// Root is for the line for /, which init mounts.
	Root
	// Drop is for a line that cannot work on the device.
	Drop
	// Doubt is Drop for a line whose files the user may miss.
	Doubt
	// Optional is for a line whose device may be absent, which must not stop a boot.
	Optional
	// Refuse is for a line about which only the user can decide.
	Refuse
)

// Disk says how much of the root's old layout a device may still have.
type Disk int

const (
	// NewDisk has only twinboot's partitions, so a number from the old layout may now be a slot's.
	NewDisk Disk = iota
	// MovedInDisk has its slots in files, and may have kept its other partitions.
	MovedInDisk
	// AdoptedDisk keeps another updater's layout.
	AdoptedDisk
)

var (
	tagged = regexp.MustCompile(`(?i)^(?:(?:PART)?(?:UUID|LABEL)|ID)=`)
	// Each of these has a group for the part of a source that names the disk. The last is for an MBR's signature.
	diskPatterns = []*regexp.Regexp{
		regexp.MustCompile(`^/dev/((?:[shv]|xv)d[a-z]+)\d*$`),
		regexp.MustCompile(`^/dev/(mmcblk\d+|nvme\d+n\d+)(?:p\d+)?$`),
		regexp.MustCompile(`^(?:partuuid=|/dev/disk/by-partuuid/)([0-9a-f]{8})-[0-9a-f]{2}$`),
	}
	// Hardly any device boots from another disk if it has one of firstDisks.
	// Each of eitherDisks is the boot disk of some boards, and the second disk of others.
	firstDisks  = []string{"vda", "xvda", "hda", "mmcblk0"}
	eitherDisks = []string{"sda", "nvme0n1", "mmcblk1", "mmcblk2"}
	// bootTargets are mounted from the disk that a system boots from.
	bootTargets = []string{"/boot", "/efi", "/grubenv", "/uboot", "/u-boot"}
	// ownPartition matches a partition that twinboot has named. Its group is that name.
	ownPartition = regexp.MustCompile(`^(?:PARTLABEL=|/dev/disk/by-partlabel/)(twinboot-.*)`)
)

func (l Line) isDevice() bool {
	isInMemory := strings.HasPrefix(l.Source, "/dev/zram") || strings.HasPrefix(l.Source, "/dev/ram")
	isNode := strings.HasPrefix(l.Source, "/dev/") && !isInMemory && !l.hasOption("bind", "rbind")
	isVirtual := slices.Contains([]string{"tmpfs", "devpts", "devtmpfs", "mqueue", "hugetlbfs"}, l.Type)
	return isNode && !isVirtual || tagged.MatchString(l.Source) || l.Type == "ubifs" || l.Type == "jffs2"
}

// disk returns what a line's source tells of its disk, or "".
func (l Line) disk() string {
	for _, pattern := range diskPatterns {
		if match := pattern.FindStringSubmatch(strings.ToLower(l.Source)); match != nil {
			return match[1]
		}
	}
	return ""
}

func (l Line) isForBooting() bool {
	isWithin := func(dir string) bool { return inroot.Within(l.Target, dir) }
	return l.isDevice() && (l.Target == "/usr" || l.Target == "/etc" || slices.ContainsFunc(bootTargets, isWithin))
}

// A layout is what the whole table tells of the disk that the root was made for.
type layout struct {
	kind  Disk
	lines []Line
	// old has the sources of the root and the boot files, and their disks.
	old map[string]bool
	// knowsName is true if one of those disks goes by the kernel's name.
	knowsName bool
}

// Judge returns each line of a table with its verdict.
func Judge(table []byte, kind Disk) []Line {
	c := layout{kind: kind, lines: parse(table), old: map[string]bool{"/dev/root": true}}
	for _, line := range c.lines {
		if line.Target != "/" && !line.isForBooting() {
			continue
		}
		c.old[line.Source] = true
		if disk := line.disk(); disk != "" {
			c.old[disk] = true
			c.knowsName = c.knowsName || strings.HasPrefix(line.Source, "/dev/"+disk)
		}
	}
	for i, line := range c.lines {
		if line.Source != "" && !line.isMarked {
			c.lines[i].Verdict, c.lines[i].Reason = c.judge(line)
		}
	}
	return c.lines
}

func (c layout) judge(l Line) (Verdict, string) {
	switch {
	case l.Target == "/" && l.Type != "swap":
		return Root, ""
	case l.hasOption("noauto") && !l.hasOption("x-systemd.automount"):
		return Keep, ""
	case l.IsSwapFile():
		return c.judgeSwapFile(l)
	case c.kind == AdoptedDisk && tagged.MatchString(l.Source):
		return optional(l, "")
	case c.kind == AdoptedDisk:
		return Keep, ""
	case l.Target == "/data" && l.isDevice() && !c.isSecondDisk(l):
		reason := fmt.Sprintf("twinboot mounts its own partition on /data, in place of %s", l.Source)
		if c.kind == NewDisk && (c.old[l.disk()] || slices.Contains(firstDisks, l.disk())) {
			return Drop, reason
		}
		return Doubt, reason + ": if a device has files there, mount it somewhere else"
	case l.Target == "/data":
		return Refuse, fmt.Sprintf("%s would hide twinboot's own /data: "+
			"mount it somewhere else, such as /mnt/data", l.Source)
	case l.isDevice():
		return c.judgeDevice(l)
	}
	return Keep, ""
}

// isSecondDisk is true only where the kernel's name for a line's disk leaves no doubt.
func (c layout) isSecondDisk(l Line) bool {
	disk := l.disk()
	isNamed := disk != "" && strings.HasPrefix(l.Source, "/dev/"+disk)
	mayBoot := slices.Contains(firstDisks, disk) || slices.Contains(eitherDisks, disk)
	return isNamed && !c.old[disk] && (c.knowsName || !mayBoot)
}

func (c layout) judgeDevice(l Line) (Verdict, string) {
	own := ownPartition.FindStringSubmatch(l.Source)
	isOld := c.old[l.Source] || c.old[l.disk()]
	switch {
	case own != nil && own[1] == config.BootPartition:
		return optional(l, "")
	case own != nil:
		return Drop, fmt.Sprintf("%s is for twinboot alone", l.Source)
	case l.isForBooting():
		return Drop, fmt.Sprintf("%s for %s is of the root's old disk", l.Source, l.Target)
	case c.isSecondDisk(l):
		return optional(l, "")
	case c.kind == MovedInDisk:
		return optional(l, l.Source+" may be of the root's old disk, which only a device that has moved in still has")
	case isOld && l.Type == "swap":
		return Drop, fmt.Sprintf("the swap on %s is of the root's old disk", l.Source)
	case isOld:
		return Doubt, fmt.Sprintf("%s is of the root's old disk, so %s has only the root's own files",
			l.Source, l.Target)
	case slices.Contains(firstDisks, l.disk()):
		return Doubt, l.Source + " is probably on the boot disk, where it would be one of twinboot's partitions: " +
			"if it is a second disk, name it by LABEL= or UUID="
	case slices.Contains(eitherDisks, l.disk()) && !l.hasOption("nofail"):
		return Refuse, l.Source + " may be on the boot disk, where it would be one of twinboot's partitions: " +
			"take the line out, or if it is a second disk, add nofail"
	}
	return optional(l, l.Source+" may be of the root's old disk, which no device has")
}

// optional gives a reason only where the line may be a mistake.
func optional(l Line, reason string) (Verdict, string) {
	if l.hasOption("nofail", "_netdev") {
		return Keep, ""
	}
	return Optional, reason
}

func (c layout) judgeSwapFile(l Line) (Verdict, string) {
	if inroot.Within(l.Source, "/data") {
		return optional(l, l.Source+" must be made before it is used, and /data starts without it")
	}
	for _, mount := range c.lines {
		if mount.isMarked || !mount.isDevice() || mount.Target == "/" || !inroot.Within(l.Source, mount.Target) {
			continue
		}
		if verdict, _ := c.judge(mount); verdict == Keep || verdict == Optional {
			return optional(l, "")
		}
	}
	return Drop, fmt.Sprintf("the swap file %s would be on an overlay, where Linux cannot swap", l.Source)
}

// DoubtCovered takes out the lines for folders that init has mounted already, which systemd would pass over in silence.
func DoubtCovered(lines []Line, persistent []string) {
	for i, l := range lines {
		isKept := l.Verdict == Keep || l.Verdict == Optional
		if isKept && l.Source != "" && !l.isMarked && !l.hasOption("noauto") && slices.Contains(persistent, l.Target) {
			lines[i].Verdict, lines[i].Reason = Doubt, fmt.Sprintf("%s is a persistent path, so systemd would never "+
				"mount %s there: to have that, take the path out of root.persist", l.Target, l.Source)
		}
	}
}
