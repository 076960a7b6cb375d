package release

import (
	"cmp"
	"crypto"
	"crypto/ed25519"
	"encoding/json"
	"io"
	"math"
	"os"
	"regexp"
	"strings"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/disk"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/bmap"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/install/diskplan"
	"github.com/twinboot/twinboot/internal/state/combos"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

const (
	installerISO  = ".installer.iso"
	installerCard = ".installer.img"
)

var partitionNode = regexp.MustCompile(`^/dev/([shv]d[a-z]+|.*\dp)\d+$`)

func (b *builder) checkInstaller() error {
	if !b.Installer && (b.InstallerDisk != "" || b.InstallerErases) {
		return option.Errorf("%s and %s have no effect without %s", option.Name("installer-disk"), option.Name("installer-erases"), option.Name("installer"))
	}
	switch pin := cmp.Or(b.InstallerDisk, b.device.Disk); {
	case partitionNode.MatchString(b.InstallerDisk):
		return option.Errorf("%s names a partition, and the installer writes a whole disk: name that", option.Name("installer-disk"))
	case b.InstallerErases && strings.HasPrefix(pin, "/dev/"):
		return option.Errorf("%s may be another disk at each boot, so with %s, give %s as a part of the disk's path in /sys/devices",
			pin, option.Name("installer-erases"), option.Name("installer-disk"))
	}
	return config.CheckWith(*b.device, combos.InUse{combos.Installer: b.Installer})
}

// makeInstaller comes after makeDisk.
func (b *builder) makeInstaller() error {
	if !b.Installer || !b.makesDisk() {
		return nil
	}
	medium := b.diskOptions()
	medium.Bundle, medium.Initramfs, medium.Warn = b.temp("disk"+bundleExtension), b.temp("installer.initramfs"), nil
	plan, err := b.packDisk(medium.Bundle)
	if err != nil {
		return err
	}
	archive, err := b.initramfsOptions()
	if err != nil {
		return err
	}
	archive.InstallerPlan, _ = json.Marshal(plan)
	archive.StickDrivers, archive.Warn = b.project.StickDrivers(), nil
	if err := writeInitramfs(medium.Initramfs, 0o600, archive); err != nil {
		return err
	}
	name := b.Version + installerCard
	if b.project.Family.UEFI {
		name = b.Version + installerISO
	}
	b.otherFiles = append(b.otherFiles, name)
	return b.fromStep(disk.BuildInstaller(b.temp(name), medium))
}

// packDisk signs with a key that everyone knows, so that no device would ever take this for a release. The plan pins its hash.
func (b *builder) packDisk(path string) (diskplan.Plan, error) {
	plan := diskplan.Plan{
		Compatible: b.Compatible, Version: b.Version, SectorSize: b.SectorSize,
		Pin: cmp.Or(b.InstallerDisk, b.device.Disk), Erases: b.InstallerErases, StatePartition: string(b.device.Partitions.Env),
	}
	image, err := blockdev.Open(b.temp(b.Version+diskExtension), os.O_RDONLY)
	if err != nil {
		return plan, err
	}
	defer image.Close()
	blockMap, err := os.ReadFile(b.temp(b.Version + diskExtension + blockMapExtension))
	if err != nil {
		return plan, err
	}
	for start, size := range bmap.Ranges(blockMap) {
		plan.Extents = append(plan.Extents, diskplan.Extent{Start: start, Size: size})
	}
	plan.Size = image.Size()
	joined := diskplan.Joined{Device: image, Extents: plan.Extents}
	content := bundle.WriteOptions{
		Release: manifest.Manifest{Compatible: "installer", Version: b.Version}, Image: io.NewSectionReader(joined, 0, joined.Size()),
		Signers: []crypto.Signer{ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}, Quick: true, TempDir: b.tempDir,
		Progress: func(_ string, done, total int64) { b.Progress("packing", "installer", done, total) },
	}
	err = atomicfile.Create(path, 0o644, func(f *os.File) error {
		if err := bundle.Write(b.ctx, f, content); err != nil {
			return err
		}
		head, err := manifest.Read(io.NewSectionReader(f, 0, math.MaxInt64))
		if err == nil {
			plan.Bundle = head.Hash
		}
		return err
	})
	return plan, err
}
