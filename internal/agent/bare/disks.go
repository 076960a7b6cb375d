package bare

import (
	"fmt"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/diskplan"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
)

// A candidate is a disk that the installer could write.
type candidate struct {
	sysblock.Disk
	size int64
	// obstacle is why the release cannot go there, if it cannot.
	obstacle string
	// hasTwinboot is true of a disk that has been installed, and may have a user's data by now.
	isBlank, hasTwinboot bool
}

func (c candidate) name() string { return path.Base(c.Node) }

func (c candidate) String() string {
	var state string
	switch {
	case c.obstacle != "":
		state = c.obstacle
	case c.isBlank:
		state = "blank"
	case c.hasTwinboot:
		state = "has twinboot already"
	default:
		state = "in use"
	}
	model := strings.TrimSpace(sysblock.ReadLine("/sys/block/"+c.name()+"/device/model") + " " + text.Size(c.size))
	return fmt.Sprintf("%s: %s, at %s: %s", c.name(), model, c.Path, state)
}

var notForSystems = regexp.MustCompile(`^/dev/(sr|fd|mtdblock)\d|boot\d$|rpmb$`)

// findCandidates lists all disks but the installer's own.
func findCandidates(plan diskplan.Plan, own string) (all []candidate) {
	for _, d := range sysblock.Scan() {
		if d.Node == own || notForSystems.MatchString(d.Node) {
			continue
		}
		if c := examine(plan, d); c.size > 0 {
			all = append(all, c)
		}
	}
	return all
}

func examine(plan diskplan.Plan, d sysblock.Disk) candidate {
	c := candidate{Disk: d, obstacle: "cannot be read"}
	sectors, _ := strconv.ParseInt(sysblock.ReadLine("/sys/block/"+c.name()+"/size"), 10, 64)
	c.size = sectors * 512
	file, err := blockdev.Open(d.Node, os.O_RDONLY)
	if err != nil {
		return c
	}
	defer file.Close()
	table, err := parttable.Read(file, file.SectorSize())
	c.isBlank = diskplan.IsBlank(file)
	c.hasTwinboot = !c.isBlank && slices.ContainsFunc(table, func(p parttable.Partition) bool {
		return strings.HasPrefix(p.Name, "twinboot") || p.Name == plan.StatePartition
	})
	switch {
	case blockdev.IsFault(err):
	case c.size < plan.Size:
		c.obstacle = "too small, since the system needs " + text.Size(plan.Size)
	case file.SectorSize() != plan.SectorSize:
		c.obstacle = fmt.Sprintf("has sectors of %d bytes, and the system is built for %d", file.SectorSize(), plan.SectorSize)
	case sysblock.ReadLine("/sys/block/"+c.name()+"/ro") == "1":
		c.obstacle = "write-protected"
	default:
		c.obstacle = ""
	}
	return c
}

// choose returns the one disk that may be written without asking, or why there is none.
func choose(plan diskplan.Plan, all []candidate) (_ candidate, doubt string) {
	eligible := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool {
		if plan.Pin != "" {
			// A name in /dev goes to whichever disk answers first, which may be someone's stick.
			return !c.IsAt(plan.Pin) || plan.Pin == c.Node && c.IsUSB()
		}
		return c.IsUSB() || c.Removable
	})
	// A second run must not go on to the next disk, or undo what the first has begun to be used for.
	if i := slices.IndexFunc(eligible, func(c candidate) bool { return c.hasTwinboot }); i >= 0 {
		return candidate{}, eligible[i].name() + " has twinboot already: remove the installer, and restart"
	}
	// If the disk that was meant is unfit, another must not be erased in its place.
	if plan.Erases && len(eligible) > 1 {
		return candidate{}, "there are several internal disks"
	}
	eligible = slices.DeleteFunc(eligible, func(c candidate) bool { return c.obstacle != "" || !c.isBlank && !plan.Erases })
	switch len(eligible) {
	case 0:
		return candidate{}, "there is no blank internal disk that fits"
	case 1:
		return eligible[0], ""
	}
	return candidate{}, "several disks would do"
}
