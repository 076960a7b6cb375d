package release

import (
	"context"

	"github.com/twinboot/twinboot/images/disk"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/verified"
)

const blockMapExtension = ".bmap"

// besideDisk has what the names of the files that some disks come with add to the disk's.
var besideDisk = []string{blockMapExtension, verified.TreeExtension, verified.OptionsExtension}

func (j *job) diskOptions() disk.Options {
	options := disk.Options{Config: j.configPath(), Progress: j.Progress, Warn: j.warnOfFlags}
	j.Fill(&options)
	return options
}

// Disk makes a disk to flash, with Bundle installed in slot A, and a map for bmaptool beside it.
func Disk(ctx context.Context, console Console, options option.Set) error {
	j := newJob(ctx, console, &options)
	defer j.close()
	if err := j.diskOptions().Check(); err != nil {
		return option.Misusef("%w", option.Recognise(err))
	}
	if err := j.checkOutput(j.Inputs()...); err != nil {
		return err
	}
	if err := j.writeDisk(j.Out, ""); err != nil {
		return err
	}
	return j.report(j.Out)
}

// writeDisk puts prefix before what it says of the disk.
func (j *job) writeDisk(path, prefix string) error {
	options := j.diskOptions()
	options.BlockMap = path + blockMapExtension
	options.Tell = func(message string) { j.Say("%s%s", prefix, message) }
	return j.fromStep(disk.Build(j.ctx, path, options))
}

// BootImage makes a slot's own boot partition, for a bundle to carry.
func BootImage(ctx context.Context, console Console, options option.Set) error {
	j := newJob(ctx, console, &options)
	defer j.close()
	if err := j.checkOutput(j.Inputs()...); err != nil {
		return err
	}
	if err := j.writeBootImage(j.Out); err != nil {
		return err
	}
	return j.report(j.Out)
}

func (j *job) writeBootImage(path string) error {
	return j.fromStep(disk.BuildBootImage(path, j.diskOptions()))
}
