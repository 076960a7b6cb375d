// Package archive builds the initramfs, reproducibly and without root.
package archive

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/klauspost/compress/zstd"
	"github.com/u-root/u-root/pkg/cpio"

	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/agekeys"
	"github.com/twinboot/twinboot/internal/format/fwenv"
	"github.com/twinboot/twinboot/internal/format/modplan"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/state/combos"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/unlocking"
)

// Options describes an initramfs.
type Options struct {
	// Config is the path of a twinboot.toml.
	Config string
	// Arch is a GOARCH.
	Arch string
	// Programs is the directory that has init for Arch, and rescue, unlock and twinctl if those are needed.
	Programs string
	// ModulesDir is a lib/modules/RELEASE. It is empty for a kernel without modules.
	ModulesDir string
	// FirmwareDir defaults to the lib/firmware beside ModulesDir.
	FirmwareDir string
	// Modules are loaded at every boot.
	Modules []string
	// Drivers are modules, or directories of them below ModulesDir, that are loaded only for devices that are present.
	Drivers []string
	Files   []File
	// StickDrivers add to the usual ones for USB, if the archive is for a recovery or an installer.
	StickDrivers []string
	// InstallerPlan, if set, makes an archive that boots no slot, and writes a factory's disk instead.
	InstallerPlan []byte
	// HelperDir is the folder that data.helper counts from, if that is not Config's.
	HelperDir string
	// Rescue adds a shell.
	Rescue bool
	// Compression is "gzip" (also if empty), "zstd" or "none".
	Compression string
	// Warn, if set, hears of what may be a mistake.
	Warn func(string)
}

// File is a file or directory of this machine, and its path in the archive.
type File struct{ Source, Destination string }

func (o Options) warn(message string) {
	if o.Warn != nil {
		o.Warn(message)
	}
}

func (o Options) firmwareDir() string {
	if o.FirmwareDir != "" {
		return o.FirmwareDir
	}
	return filepath.Join(o.ModulesDir, "..", "..", "firmware")
}

// Write builds the archive.
func Write(w io.Writer, o Options) error {
	if err := program.CheckArch(o.Arch); err != nil {
		return err
	}
	t, err := collect(o)
	if err != nil {
		return err
	}
	var compressor io.WriteCloser
	switch o.Compression {
	case "", "gzip":
		compressor, err = gzip.NewWriterLevel(w, gzip.BestCompression)
	case "zstd":
		compressor, err = zstd.NewWriter(w, zstd.WithEncoderLevel(zstd.SpeedBestCompression), zstd.WithEncoderConcurrency(1))
	case "none":
		return t.writeTo(w)
	default:
		err = fmt.Errorf("unknown compression %q: use gzip, zstd or none", o.Compression)
	}
	if err != nil {
		return err
	}
	return errors.Join(t.writeTo(compressor), compressor.Close())
}

func collect(o Options) (tree, error) {
	conf, err := config.Load(o.Config)
	if err != nil {
		return nil, err
	}
	isInFile := slices.ContainsFunc(conf.FwEnv, func(l fwenv.Location) bool { return !l.IsDevice() })
	if err := config.CheckWith(conf, combos.InUse{combos.ARM: o.Arch == "arm", combos.EnvInFile: isInFile}); err != nil {
		return nil, fmt.Errorf("%s: %w", o.Config, err)
	}
	if conf.SharesEnvironment() && conf.Partitions.A == config.Default().Partitions.A {
		o.warn("the configuration has no [partitions], so init looks for twinboot-a and twinboot-b")
	}
	if raw := conf.CarriedIdentity(); raw != nil {
		if _, err := agekeys.ParseIdentities(conf.Identity, raw); err != nil {
			return nil, err
		}
	}
	for _, doubt := range inspect.Doubts(conf) {
		o.warn(doubt)
	}
	if len(conf.FwEnv) == 1 {
		o.warn("U-Boot's environment has a single copy, which is not safe under power cuts")
	}
	modules, err := planModules(o, &conf)
	if err != nil {
		return nil, err
	}
	t := tree{}
	if err := t.addModules(modules, o); err != nil {
		return nil, err
	}
	plan, planErr := json.Marshal(modules.plan)
	baked, bakeErr := conf.Bake()
	if err := errors.Join(planErr, bakeErr); err != nil {
		return nil, err
	}
	t.addFile(modplan.Path, 0o644, plan)
	for name, content := range baked {
		t.addFile(path.Join(path.Dir(config.Path), name), 0o600, content)
	}
	// The kernel opens the console before init runs, and Go opens /dev/null if there is none.
	t.add(cpio.CharDev("dev/console", 0o600, 5, 1))
	t.add(cpio.CharDev("dev/null", 0o666, 1, 3))

	if err := t.addProgram(o, "init", "/init"); err != nil {
		return nil, err
	}
	if err := checkInitReads(o.Programs, baked[path.Base(config.Path)]); err != nil {
		return nil, err
	}
	if err := t.addTwinctl(conf, o); err != nil {
		return nil, err
	}
	if o.Rescue {
		if err := t.addRescue(o); err != nil {
			return nil, err
		}
	}
	for _, f := range o.Files {
		if err := t.addFromHost(f.Source, f.Destination, o.Arch); err != nil {
			return nil, fmt.Errorf("add %s: %w", f.Source, err)
		}
	}
	if conf.EncryptsData() {
		return t, t.addUnlock(conf, o)
	}
	if _, isTaken := t[unlocking.ArchiveDir[1:]]; isTaken {
		return nil, fmt.Errorf("%s is init's own: choose another destination", unlocking.ArchiveDir)
	}
	return t, nil
}

func (t tree) addProgram(o Options, name, destination string) error {
	source := filepath.Join(o.Programs, name)
	if _, err := os.Stat(source); err != nil {
		return fmt.Errorf("the %s program for %s is missing: build or install twinboot with that among its ARCHES: %w", name, o.Arch, err)
	}
	if err := t.addFromHost(source, destination, o.Arch); err != nil {
		return err
	}
	// Some ways of shipping files lose their modes.
	record := t[destination[1:]]
	record.Mode |= 0o111
	t.add(record)
	return nil
}
