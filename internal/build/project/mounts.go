package project

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/twinboot/twinboot/internal/build/fstab"
	"github.com/twinboot/twinboot/internal/build/inspect"
)

// fitMountTable makes the root's mount table fit the disk that devices get.
func (o *outfit) fitMountTable() {
	table, err := o.tree.ReadFile(fstab.Path)
	if err != nil {
		return
	}
	lines := fstab.Judge(table, inspect.DiskOf(&o.Config))
	if o.init.RunsSystemd() {
		fstab.DoubtCovered(lines, o.Config.Root.Persist)
	}
	for i, line := range lines {
		if line.Verdict == fstab.Optional && o.mountsWithBusyBox() {
			// BusyBox goes on without a device anyway, and its older versions refuse a line with nofail.
			lines[i].Verdict = fstab.Keep
			continue
		}
		o.tellVerdict(line)
		below, _ := o.tree.List(line.Source)
		if line.Verdict == fstab.Drop && line.IsSwapFile() && o.tree.Has(line.Source) && len(below) == 0 {
			o.tree.Remove(line.Source)
			o.Say("removed the swap file %s", line.Source)
		}
	}
	if fitted := fstab.Rewrite(lines, o.init.RunsSystemd()); !bytes.Equal(fitted, table) {
		o.replace(fstab.Path, fitted)
	}
}

func (o *outfit) mountsWithBusyBox() bool {
	return !o.init.RunsSystemd() && o.tree.Resolve("/bin/mount") == o.tree.Resolve("/bin/busybox")
}

func (o *outfit) tellVerdict(line fstab.Line) {
	switch line.Verdict {
	case fstab.Root:
		o.Say("took the line for / out of %s", fstab.Path)
	case fstab.Drop:
		o.Say("took line %d out of %s: %s", line.Number, fstab.Path, line.Reason)
	case fstab.Doubt:
		o.Warn(fmt.Sprintf("took line %d out of %s: %s", line.Number, fstab.Path, line.Reason))
	case fstab.Optional:
		o.Say("added nofail to line %d of %s, so that a device boots without %s", line.Number, fstab.Path, line.Source)
		if line.Reason != "" {
			o.Warn(fmt.Sprintf("line %d of %s: %s: take the line out, or if it is right, add nofail yourself",
				line.Number, fstab.Path, line.Reason))
		}
	case fstab.Refuse:
		o.err = cmp.Or(o.err, fmt.Errorf("line %d of the root's %s: %s", line.Number, fstab.Path, line.Reason))
	case fstab.Keep:
	}
}
