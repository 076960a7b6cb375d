package bare

import (
	"testing"

	"github.com/twinboot/twinboot/internal/install/diskplan"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
)

func TestTheInstallerWritesOnlyWhereThereIsNoDoubt(t *testing.T) {
	sata := func(name string) sysblock.Disk { return sysblock.Disk{Node: "/dev/" + name, Path: "pci0/ata-" + name} }
	blank, used := candidate{Disk: sata("sda"), isBlank: true}, candidate{Disk: sata("sdb")}
	unfit := candidate{Disk: sata("sdc"), isBlank: true, obstacle: "too small"}
	installed := candidate{Disk: sata("sdd"), hasTwinboot: true}
	stick := candidate{Disk: sysblock.Disk{Node: "/dev/sde", Path: "pci0/usb1/1-1"}, isBlank: true}
	for name, c := range map[string]struct {
		plan diskplan.Plan
		all  []candidate
		want string
	}{
		"one blank disk":              {diskplan.Plan{}, []candidate{used, blank, unfit, stick}, "/dev/sda"},
		"a disk in use":               {diskplan.Plan{}, []candidate{used, stick}, ""},
		"a second run":                {diskplan.Plan{}, []candidate{blank, installed}, ""},
		"erasing the only disk":       {diskplan.Plan{Erases: true}, []candidate{used, stick}, "/dev/sdb"},
		"erasing beside an unfit":     {diskplan.Plan{Erases: true}, []candidate{used, unfit}, ""},
		"erasing an installed disk":   {diskplan.Plan{Erases: true}, []candidate{installed}, ""},
		"erasing a pinned disk":       {diskplan.Plan{Erases: true, Pin: "ata-sdb"}, []candidate{blank, used}, "/dev/sdb"},
		"a stick with the pin's name": {diskplan.Plan{Pin: "/dev/sde"}, []candidate{blank, stick}, ""},
		"a pinned USB port":           {diskplan.Plan{Pin: "usb1/1-1"}, []candidate{blank, stick}, "/dev/sde"},
	} {
		if got, doubt := choose(c.plan, c.all); got.Node != c.want || (doubt == "") != (c.want != "") {
			t.Errorf("%s: chose %q, with the doubt %q; want %q", name, got.Node, doubt, c.want)
		}
	}
}
