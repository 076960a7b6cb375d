package release

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/twinboot/twinboot/images/disk"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/build/emulated"
	"github.com/twinboot/twinboot/internal/build/fitness"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

const diskExtension = ".img"

// Emulation is how a user changes the emulated device.
type Emulation struct {
	// Kernel, if set, stands in for the release's. ModulesDir has its modules, if it needs any.
	Kernel, ModulesDir string
	// QEMU has further arguments.
	QEMU []string
}

// openProject is for a command that boots a release in Out: the one that Version names, or else the newest.
func openProject(ctx context.Context, console Console, p *project.Project) (b *builder, bundle string, _ error) {
	b = newBuilder(ctx, console, p)
	var err error
	if b.past, err = b.folderHistory(b.Out, ""); err != nil {
		return nil, "", err
	}
	i := slices.IndexFunc(b.past, func(r pastRelease) bool { return b.Version == "" || r.version == b.Version })
	if i < 0 {
		return nil, "", fmt.Errorf("%s has no release %s: make one with `twinboot build`, or add the --dev or --variant that it was built with",
			b.Out, cmp.Or(b.Version, "of "+b.Compatible))
	}
	b.Version, bundle = b.past[i].version, b.past[i].path
	return b, bundle, b.makeTempDir()
}

// emulatedDevice describes the project's device, but for its disk. It sets Arch from the disk, if need be.
func (b *builder) emulatedDevice(disk string, e Emulation) (emulated.Options, error) {
	o := emulated.Options{
		Disk: disk, Dir: b.tempDir, ConfigFile: b.configPath(), Config: *b.device, Cmdline: b.Cmdline,
		SectorSize: b.SectorSize, HasUEFI: b.project.Family.UEFI, StandIn: e.Kernel, QEMU: e.QEMU,
	}
	if err := emulated.Supports(*b.device); err != nil {
		return o, err
	}
	if b.device.SharesEnvironment() {
		return o, errNoDisk
	}
	if _, err := os.Stat(disk); err != nil {
		return o, fmt.Errorf("the release's disk: %w: build it again", err)
	}
	b.Arch = cmp.Or(b.Arch, emulated.ArchOf(disk))
	o.StandInHelper = filepath.Join(findPrograms(b.Arch), "visitor")
	switch {
	case b.Arch == "":
		return o, option.Errorf("%s has no kernel that tells its architecture: set %s", disk, option.Name("arch"))
	case e.ModulesDir != "" && e.Kernel == "":
		return o, option.Misusef("--modules-dir goes with --kernel")
	case e.Kernel == "":
		return o, nil
	}
	if err := emulated.CheckStandIn(e.Kernel, b.Arch); err != nil {
		return o, err
	}
	// The release's own initramfs has modules for another kernel.
	standIn := &job{Set: &option.Set{ConfigFile: b.configPath(), Arch: b.Arch, ModulesDir: e.ModulesDir}, Console: b.Console, ctx: b.ctx}
	if e.ModulesDir != "" {
		standIn.Modules = []string{"virtio_pci", "virtio_blk"}
	}
	options, err := standIn.initramfsOptions()
	if err != nil {
		return o, err
	}
	options.HelperDir = filepath.Dir(b.ConfigFile)
	o.StandInInitramfs = b.temp("stand-in.initramfs")
	return o, writeInitramfs(o.StandInInitramfs, 0o600, options)
}

// Run boots a copy of a release's disk, until it powers off or ctx ends. keyboard and screen are its console.
func Run(ctx context.Context, console Console, p *project.Project, e Emulation, keyboard io.Reader, screen io.Writer) error {
	b, _, err := openProject(ctx, console, p)
	if err != nil {
		return err
	}
	defer b.close()
	options, err := b.emulatedDevice(filepath.Join(b.Out, b.Version+diskExtension), e)
	if err != nil {
		return err
	}
	device, err := emulated.New(b.Arch, options)
	if err != nil {
		return err
	}
	b.Say("booting a copy of %s on %s; Ctrl-] ends it", options.Disk, device.Machine())
	return device.Attach(ctx, keyboard, screen)
}

// Test finds out whether a release in Out is fit to ship: on the board if that has a Shell, and else in QEMU.
// The report says so, and an error means that there was no test.
func Test(ctx context.Context, console Console, p *project.Project, e Emulation, board fitness.Board) (*fitness.Report, error) {
	b, bundle, err := openProject(ctx, console, p)
	if err != nil {
		return nil, err
	}
	defer b.close()
	release := b.candidate(b.Out, bundle)
	if board.Shell == "" {
		return b.testInEmulator(release, e)
	}
	report, err := fitness.OnBoard(ctx, release, board, b.Say)
	if err != nil {
		return nil, err
	}
	return report, b.keep(report, ".board.log")
}

// candidate describes the release whose disk and deltas are in dir.
func (b *builder) candidate(dir, bundle string) fitness.Release {
	release := fitness.Release{
		Version: b.Version, Config: *b.device, Bundle: bundle, Disk: filepath.Join(dir, b.Version+diskExtension),
		Deltas: map[string]string{},
	}
	for _, past := range b.past {
		if version.Compare(past.version, b.Version) >= 0 {
			continue
		}
		if delta := filepath.Join(dir, b.deltaName(past.version)); suitsANewDevice(delta) {
			release.Deltas[past.version] = delta
		}
		disk := filepath.Join(filepath.Dir(past.path), past.version+diskExtension)
		if release.PreviousDisk == "" && past.path != "" && exists(disk) {
			release.Previous, release.PreviousDisk = past.version, disk
		}
	}
	return release
}

// suitsANewDevice is false for a delta that builds on a file or an application, since no factory's disk has those.
// Such a device takes the full bundle.
func suitsANewDevice(delta string) bool {
	found, err := namedHistory([]string{delta})
	return err == nil && !slices.ContainsFunc(found[0].head.Payloads, func(p manifest.Payload) bool {
		return p.To != nil && p.Base != nil
	})
}

func (b *builder) testInEmulator(release fitness.Release, e Emulation, standIns ...string) (*fitness.Report, error) {
	options, err := b.emulatedDevice(release.Disk, e)
	if err != nil {
		return nil, err
	}
	if (len(b.EncryptTo) > 0 || b.Identity != "") && filepath.IsAbs(b.device.Identity) {
		if release.Identity, err = os.ReadFile(b.Identity); err != nil {
			return nil, option.Errorf("the device in the test needs a key that opens the release: name one with %s",
				option.Name("identity"))
		}
		standIns = append(standIns, fmt.Sprintf("The test put a key into %s, which your factory must do.", b.device.Identity))
	}
	options.Visitor = filepath.Join(findPrograms(b.Arch), "visitor")
	report, err := fitness.InEmulator(b.ctx, release, b.Arch, options, b.Say)
	if err != nil {
		return nil, err
	}
	report.StandIns = append(report.StandIns, standIns...)
	earlier := b.past.deltaBases(b.Version, 1)
	if len(earlier) > 0 && earlier[0].version != release.Previous {
		report.StandIns = append(report.StandIns, fmt.Sprintf("There is no disk of %s beside its bundle, "+
			"so the update was from %s.", earlier[0].version, cmp.Or(release.Previous, "the release itself")))
	}
	return report, b.keep(report, ".test.log")
}

// keep writes a report to Out, and says what it does not show.
func (b *builder) keep(report *fitness.Report, extension string) error {
	for _, standIn := range report.StandIns {
		b.Say("note: %s", standIn)
	}
	report.LogFile = filepath.Join(b.Out, b.Version+extension)
	if err := atomicfile.Write(report.LogFile, 0o644, report.Text()); err != nil {
		return errors.Join(report.Err(), err)
	}
	if report.Passed {
		b.Say("%s: see %s", report.Verdict(), report.LogFile)
	}
	return nil
}

// test runs before anything is delivered, so that a release which fails is neither published nor built upon.
func (b *builder) test() error {
	if !b.Test {
		return nil
	}
	b.flushWarnings()
	release := b.candidate(b.tempDir, b.temp(b.bundleName()))
	var standIns []string
	if b.previous.path != "" && release.Previous != b.previous.version && b.remakePreviousDisk() == nil {
		release.Previous, release.PreviousDisk = b.previous.version, b.temp("previous"+diskExtension)
		standIns = append(standIns, fmt.Sprintf("The disk of %s was made again from its bundle, "+
			"with this release's boot partition.", b.previous.version))
	}
	report, err := b.testInEmulator(release, Emulation{}, standIns...)
	if err != nil {
		return err
	}
	return report.Err()
}

// remakePreviousDisk is for a CI job, which has the published bundles and none of their disks.
func (b *builder) remakePreviousDisk() error {
	options := b.diskOptions()
	options.Bundle, options.Warn = b.previous.path, nil
	return disk.Build(b.ctx, b.temp("previous"+diskExtension), options)
}
