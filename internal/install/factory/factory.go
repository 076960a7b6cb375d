// Package factory gives a new /data the applications that the factory has put on the disk.
package factory

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/install/appctl"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// Partition has whole bundles, each at a multiple of Alignment, and then zeros.
const (
	Partition = "twinboot-factory"
	Alignment = 4096
)

// Room is what a bundle takes there.
func Room(head *manifest.Head) int64 { return blockdev.RoundUp(head.Size(), Alignment) }

// Restore installs the bundles, once for each /data. So an application that is removed stays away until a reset.
// A failure is in the audit log, and the next call tries again.
func Restore(ctx context.Context, d *device.Device) {
	mark := filepath.Join(d.Root, "data", bootinfo.DataDir, "factory-done")
	if d.Root == "" || d.IsRunning() && (!d.Boot.HasData || d.Boot.Degraded) || device.Exists(mark) {
		return
	}
	partition, release, err := d.OpenPartition(Partition, os.O_RDONLY)
	if err != nil {
		return
	}
	defer release()
	isDone := true
	for offset := int64(0); ; {
		head, err := manifest.Read(io.NewSectionReader(partition, offset, partition.Size()-offset))
		if err != nil {
			isDone = isDone && errors.Is(err, manifest.ErrNotBundle)
			break
		}
		err = installIfAbsent(ctx, d, head, io.NewSectionReader(partition, offset, head.Size()))
		isDone, offset = isDone && err == nil, offset+Room(head)
	}
	if isDone && os.MkdirAll(filepath.Dir(mark), 0o700) == nil {
		_ = atomicfile.Write(mark, 0o644, nil)
	}
}

// installIfAbsent overrides the ledger, which outlasts a reset, and may know of later versions.
func installIfAbsent(ctx context.Context, d *device.Device, head *manifest.Head, bundle *io.SectionReader) error {
	isAbsent := func(p manifest.Payload) bool {
		app, err := appctl.Describe(d, p.To.Name)
		return err != nil || app.Version == ""
	}
	// Only applications may come this way, or whoever can write the disk could force any signed release on the device.
	isNoApp := func(p manifest.Payload) bool { return p.To == nil || p.To.Kind != manifest.ToApp }
	if slices.ContainsFunc(head.Payloads, isNoApp) || !slices.ContainsFunc(head.Payloads, isAbsent) {
		return nil
	}
	_, err := installer.From(ctx, d, bundle, installer.InstallOptions{Source: "factory", AllowDowngrade: true, Force: true})
	return err
}
