package loader

import (
	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/uboot"
)

// uBoot runs a script that reads the marks as raw sectors, and names the slot on the kernel's command line.
type uBoot struct{}

func (uBoot) Name() string                     { return "u-boot" }
func (uBoot) IsEFIProgram() bool               { return false }
func (uBoot) Reads(filesystem, _ string) bool  { return filesystem == superblock.Ext4 }
func (uBoot) WritesBootPartition() bool        { return false }
func (uBoot) Marks(p Places) Marks             { return letters{p, inSectors{}} }
func (uBoot) RebootArgument() string           { return "" }
func (uBoot) StartedFrom(Firmware) (int, bool) { return 0, false }
func (uBoot) Modules() []string                { return nil }

func (uBoot) BootFiles(plan Plan) ([]File, error) {
	script := plan.Script
	if d := plan.Disk; d != nil {
		sector := func(area areas.Area) int64 { return (d.StateStart + area.Offset()) / d.SectorSize }
		script.Loader = &uboot.Loader{
			PartitionA: d.A, PartitionB: d.B, Chains: d.Chains,
			HintSector: sector(hintMark.usual), StandbyHintSector: sector(hintMark.standby),
			OnceSector: sector(onceMark.usual), StandbyOnceSector: sector(onceMark.standby),
		}
	}
	image, err := plan.Pack(script)
	return []File{{uboot.ScriptFile, image}}, err
}
