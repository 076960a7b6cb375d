package bare

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/install/diskplan"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
)

const (
	mediumPatience = time.Minute
	// settleTime is how long no disk may have appeared, so that a quick one is not taken for the only one.
	settleTime = 5 * time.Second
	// readingTime leaves the last line on the screen.
	readingTime = 10 * time.Second
)

type diskInstaller struct {
	*console
	plan  diskplan.Plan
	typed <-chan string
}

// InstallDisk writes the factory's disk to the one internal disk that is blank, or to the one that a person names.
// After a failure it waits, since a machine that has switched itself off is taken for a finished one.
func InstallDisk(ctx context.Context) error {
	if err := checkInInitramfs(); err != nil {
		return err
	}
	in := diskInstaller{console: openConsole()}
	in.typed = in.lines()
	for {
		err := in.run(ctx)
		if err == nil {
			time.Sleep(readingTime)
			return nil
		}
		in.say("installer: FAILED: %v", err)
		in.say("installer: press Enter to try again")
		<-in.typed
	}
}

func (in *diskInstaller) run(ctx context.Context) error {
	raw, err := os.ReadFile(bootinfo.InstallerPlan)
	if err == nil {
		err = json.Unmarshal(raw, &in.plan)
	}
	if err != nil {
		return err
	}
	in.say("installer: this is version %s for %s", in.plan.Version, in.plan.Compatible)
	medium, payload, err := in.awaitMedium()
	if err != nil {
		return err
	}
	defer medium.Close()
	// A damaged installer must not cost a disk what it has.
	in.say("installer: checking %s", medium.Name())
	if err := in.checkPayload(ctx, payload); err != nil {
		return fmt.Errorf("%w: write the installer to its medium again", err)
	}
	target := in.awaitTarget(medium.Name())
	in.say("installer: installing to %v", target)
	disk, err := blockdev.Open(target.Node, os.O_RDWR|os.O_EXCL)
	if err != nil {
		return err
	}
	defer disk.Close()
	reader, err := in.plan.Open(fromStart(payload))
	if err == nil {
		err = in.plan.Write(ctx, disk, reader, in.showProgress)
	}
	if err == nil {
		in.say("installer: DONE: version %s is on %s, and verified. Remove the installer once the machine is off", in.plan.Version, target.name())
	}
	return err
}

func fromStart(payload *io.SectionReader) io.Reader {
	return bufio.NewReaderSize(io.NewSectionReader(payload, 0, payload.Size()), 1<<20)
}

func (in *diskInstaller) checkPayload(ctx context.Context, payload *io.SectionReader) error {
	reader, err := in.plan.Open(fromStart(payload))
	if err != nil {
		return err
	}
	return reader.Parts(ctx, nil)[0].CheckStream(ctx)
}

// awaitMedium reads each table itself, since the kernel sees no partitions on a CD.
func (in *diskInstaller) awaitMedium() (*os.File, *io.SectionReader, error) {
	for start := time.Now(); time.Since(start) < mediumPatience; time.Sleep(500 * time.Millisecond) {
		for _, d := range sysblock.Scan() {
			for _, p := range tableOf(d.Node) {
				medium, err := os.Open(d.Node)
				if err != nil {
					continue
				}
				if reader, err := in.plan.Open(io.NewSectionReader(medium, p.Start, p.Size)); err == nil {
					return medium, io.NewSectionReader(medium, p.Start, reader.Size()), nil
				}
				_ = medium.Close()
			}
		}
	}
	return nil, nil, errors.New("the installer's own medium is not found: write its image as it is, as dd does, and see that the kernel has its driver")
}

func tableOf(node string) []parttable.Partition {
	disk, err := blockdev.Open(node, os.O_RDONLY)
	if err != nil {
		return nil
	}
	defer disk.Close()
	table, _ := parttable.Read(disk, 0)
	return table
}

// awaitTarget looks again whenever the disks change, or someone types a line.
func (in *diskInstaller) awaitTarget(own string) candidate {
	for {
		nodes := awaitSettledDisks()
		all := findCandidates(in.plan, own)
		target, doubt := choose(in.plan, all)
		if doubt == "" {
			return target
		}
		in.say("installer: nothing is written, since %s", doubt)
		for _, c := range all {
			in.say("  %v", c)
		}
		in.say("installer: to install, and lose ALL that is on a disk, type erase and its name")
		answer := in.awaitAnswer(nodes)
		for _, c := range all {
			if answer == "erase "+c.name() && c.obstacle == "" && slices.Equal(nodes, diskPaths()) {
				return c
			}
		}
	}
}

// awaitAnswer returns "" if the disks change first.
func (in *diskInstaller) awaitAnswer(nodes []string) string {
	for slices.Equal(nodes, diskPaths()) {
		select {
		case line := <-in.typed:
			return strings.ToLower(strings.Join(strings.Fields(strings.Replace(line, "/dev/", "", 1)), " "))
		case <-time.After(time.Second):
		}
	}
	return ""
}

func diskPaths() (paths []string) {
	for _, d := range sysblock.Scan() {
		paths = append(paths, d.Path)
	}
	return paths
}

func awaitSettledDisks() []string {
	for earlier := diskPaths(); ; {
		time.Sleep(settleTime)
		now := diskPaths()
		if slices.Equal(earlier, now) {
			return now
		}
		earlier = now
	}
}
