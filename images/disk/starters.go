package disk

import (
	"slices"

	"github.com/twinboot/twinboot/internal/build/uki"
	"github.com/twinboot/twinboot/internal/format/fit"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/loader"
	"github.com/twinboot/twinboot/uboot"
)

// A choice is what the first boot partition must know to start a slot's kernel.
type choice struct {
	own, state *part
	// a and b are the slots, or their boot partitions.
	a, b *part
}

// filesFor returns all that a boot partition holds: the disk's first, or without a choice, a slot's own.
func (b *build) filesFor(c *choice) (files bootFiles, err error) {
	if b.signsFIT() {
		if files, err = b.signedFIT(c); err != nil {
			return nil, err
		}
		return b.withVendorFiles(files)
	}
	plan := b.planLoader(c)
	files = slices.Clone(b.kernelFiles)
	if b.family.UEFI {
		if files, err = b.efiPrograms(plan); err != nil {
			return nil, err
		}
	}
	own, err := b.loaderFiles(plan)
	if err != nil {
		return nil, err
	}
	return b.withVendorFiles(append(files, own...))
}

func (b *build) planLoader(c *choice) loader.Plan {
	plan := loader.Plan{Script: b.script(), Pack: b.packScript, KernelImage: uki.ChainedPath}
	if c == nil {
		plan.Script.Chained = true
		return plan
	}
	plan.Script.Partition = c.own.number
	if b.conf.HasLoaderMarks() {
		plan.Disk = &loader.Disk{
			SectorSize: b.SectorSize, State: c.state.number, StateStart: c.state.start,
			A: c.a.number, B: c.b.number, Chains: b.conf.BootMember() != "",
		}
	}
	return plan
}

func (b *build) loaderFiles(plan loader.Plan) (files bootFiles, _ error) {
	if b.loaderName() == "" {
		return nil, nil
	}
	own, err := config.LoaderOf(b.conf.Board).BootFiles(plan)
	for _, f := range own {
		files = append(files, bootFile{f.Name, f.Content})
	}
	return files, err
}

// loaderName names what starts the kernel. It is empty where UEFI does so itself.
func (b *build) loaderName() string {
	if b.family.UEFI && !b.conf.HasLoaderMarks() {
		return ""
	}
	return config.LoaderOf(b.conf.Board).Name()
}

// script has what every U-Boot script for this board needs.
func (b *build) script() uboot.Script {
	s := b.family.Script
	return uboot.Script{
		Arch: b.Arch, Cmdline: b.cmdline(),
		KernelAddress: s.Kernel.Bytes, DeviceTreeAddress: s.DeviceTree.Bytes, InitramfsAddress: s.Initramfs.Bytes,
		FirmwareTree: s.FirmwareTree, WithoutSetexpr: s.WithoutSetexpr,
	}
}

// packScript wraps a script in a FIT if the board asks for that. A U-Boot that can verify a FIT often takes nothing else.
func (b *build) packScript(script uboot.Script) ([]byte, error) {
	text, err := script.Text()
	if err != nil || !b.family.Script.FIT {
		return script.Image()
	}
	return fit.Script(text)
}
