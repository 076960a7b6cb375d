// Package disk builds a device's first disk image, without root or loop devices.
package disk

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/initramfs/archive"
	"github.com/twinboot/twinboot/internal/arch"
	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/audit"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/envpart"
	"github.com/twinboot/twinboot/internal/kernelimage"
	"github.com/twinboot/twinboot/internal/keys"
	"github.com/twinboot/twinboot/internal/mkext4"
	"github.com/twinboot/twinboot/internal/slotwriter"
	"github.com/twinboot/twinboot/internal/text"
	"github.com/twinboot/twinboot/internal/trailer"
	"github.com/twinboot/twinboot/uboot"
)

// Options describes a disk. Its strings are paths, but for Arch and Cmdline.
type Options struct {
	Config, Bundle    string
	Kernel, Initramfs string
	// DeviceTree is optional.
	DeviceTree string
	// Arch is a GOARCH.
	Arch    string
	Cmdline string
	// SlotSize is the largest image that a slot must hold.
	SlotSize, DataSize int64
	// SectorSize is 512 or 4096.
	SectorSize int64
	// MBR replaces the GPT, for a boot ROM that needs one.
	MBR bool
	// Warn, if set, hears of what may be a mistake.
	Warn func(string)
}

// Build writes a sparse disk image to path, with the bundle confirmed in slot A.
func Build(ctx context.Context, path string, o Options) error {
	if err := o.Check(); err != nil {
		return err
	}
	conf, err := config.Load(o.Config)
	if err != nil {
		return err
	}
	files, release, err := o.bootFiles()
	if err != nil {
		return err
	}
	if conf, err = o.matchInitramfs(conf); err != nil {
		return err
	}
	source, err := os.Open(o.Bundle)
	if err != nil {
		return err
	}
	defer source.Close()
	reader, err := bundle.NewReader(source, bundle.Trust{Keys: conf.Keys})
	if err != nil {
		return fmt.Errorf("%s: %w", o.Bundle, err)
	}
	if err := o.admit(reader, conf, release); err != nil {
		return fmt.Errorf("%w: %w", bootenv.ErrRefused, err)
	}
	l := newLayout(o, fatSize(files, o.SectorSize))
	if o.MBR && (o.SectorSize != 512 || l.size > 2<<40) {
		return errors.New("an MBR disk has sectors of 512 bytes, and at most 2 TiB")
	}
	script := uboot.Script{Arch: o.Arch, Cmdline: o.cmdline()}
	if conf.Kernel == config.KernelLoader {
		script.Loader = l.loader()
	}
	scriptImage, err := script.Image()
	if err != nil {
		return err
	}
	files = append(files, bootFile{uboot.ScriptFile, scriptImage})

	return atomicfile.Create(path, 0o644, func(file *os.File) error {
		if err := file.Truncate(l.size); err != nil {
			return err
		}
		if err := l.writeTable(file, conf.Partitions); err != nil {
			return err
		}
		if err := writeFAT(file, l.parts[partBoot], o.SectorSize, files); err != nil {
			return fmt.Errorf("boot partition: %w", err)
		}
		parts, err := l.open(file)
		if err != nil {
			return err
		}
		return fill(ctx, parts, conf, reader, release)
	})
}

// Check reports a mistake in the options that are not files.
func (o Options) Check() error {
	const limit = 8 << 40
	switch {
	case o.SectorSize != 512 && o.SectorSize != 4096:
		return fmt.Errorf("the sector size is %d: use 512 or 4096", o.SectorSize)
	case o.DataSize < mkext4.MinSize || o.DataSize > limit:
		return fmt.Errorf("the data size is %s: use %s to %s", text.Size(o.DataSize), text.Size(mkext4.MinSize), text.Size(limit))
	case o.SlotSize <= 0 || o.SlotSize > limit:
		return fmt.Errorf("the slot size is %s: use the size of the largest image that you will ship", text.Size(o.SlotSize))
	}
	_, err := uboot.Script{Cmdline: o.Cmdline}.Text()
	return cmp.Or(arch.Check(o.Arch), err)
}

// matchInitramfs returns the configuration that the device will really have. With
// a stale one it would boot well, and then refuse every update.
func (o Options) matchInitramfs(conf config.Config) (config.Config, error) {
	content, err := os.ReadFile(o.Initramfs)
	if err != nil {
		return conf, err
	}
	baked, err := archive.BakedConfig(content)
	if err != nil {
		o.warn(o.Initramfs + " does not look like an archive made by `twinboot initramfs`")
		return conf, nil //nolint:nilerr // It may have been repacked.
	}
	if len(conf.Filesystems) == 0 {
		conf.Filesystems = baked.Filesystems
	}
	if !reflect.DeepEqual(conf.Board, baked.Board) || !conf.Keys.Equal(baked.Keys) {
		return conf, fmt.Errorf("%s was built with other keys or board settings than %s has: build it again", o.Initramfs, o.Config)
	}
	return conf, nil
}

func (o Options) warn(message string) {
	if o.Warn != nil {
		o.Warn(message)
	}
}

func (o Options) admit(reader *bundle.Reader, conf config.Config, kernelRelease string) error {
	switch root := reader.Root(); {
	case reader.Compatible != conf.Compatible:
		return fmt.Errorf("the bundle is for %q, and the configuration for %q", reader.Compatible, conf.Compatible)
	case root.Base != nil:
		return fmt.Errorf("the bundle is a delta: use the full bundle of version %s", reader.Version)
	case root.Size > o.SlotSize:
		return fmt.Errorf("the image is too large: it has %s, and the slot holds %s: raise --slot-size", text.Size(root.Size), text.Size(o.SlotSize))
	case root.Contents == nil:
		o.warn("the bundle's image is not ext4, squashfs or erofs, so this disk will not boot")
		return nil
	default:
		return conf.CheckImage(root.Contents, kernelRelease)
	}
}

// bootFiles returns the boot partition's files but for the script, and its kernel's release if that is known.
func (o Options) bootFiles() (files []bootFile, release string, err error) {
	for _, source := range [][2]string{{uboot.KernelFile, o.Kernel}, {uboot.InitramfsFile, o.Initramfs}, {uboot.DeviceTreeFile, o.DeviceTree}} {
		name, path := source[0], source[1]
		if path == "" && name == uboot.DeviceTreeFile {
			continue
		}
		content, err := os.ReadFile(path)
		switch {
		case err != nil:
			return nil, "", fmt.Errorf("%s: %w", name, err)
		case len(content) == 0:
			return nil, "", fmt.Errorf("%s: %s is empty", name, path)
		case name == uboot.DeviceTreeFile && !bytes.HasPrefix(content, []byte{0xd0, 0x0d, 0xfe, 0xed}):
			return nil, "", fmt.Errorf("%s is not a compiled device tree", path)
		case name == uboot.KernelFile:
			kernel := kernelimage.Parse(content)
			if kernel.Arch != "" && kernel.Arch != o.Arch {
				return nil, "", fmt.Errorf("the kernel %s is for %s, not %s", path, kernel.Arch, o.Arch)
			}
			if kernel.Arch == "" {
				o.warn(path + " is no bzImage, zImage or Image, so U-Boot may not boot it")
			}
			content, release = kernel.Image, kernel.Release
		}
		files = append(files, bootFile{name, content})
	}
	return files, release, nil
}

// cmdline comes back from a panic. The user's words go last, and so win.
func (o Options) cmdline() string {
	words := "panic=5 "
	if o.Arch == "amd64" && !strings.Contains(o.Cmdline, "console=") {
		words += "console=tty0 console=ttyS0,115200 "
	}
	return strings.TrimSpace(words + o.Cmdline)
}

func fill(ctx context.Context, parts [partCount]*blockdev.File, conf config.Config, reader *bundle.Reader, kernelRelease string) error {
	// Some tools flash an image without its holes, so zeros that matter are written out.
	if err := errors.Join(writeZeros(parts[partEnv], envpart.Size), writeZeros(parts[partA], trailer.TreeOffset(reader.Root().Size)), trailer.Trailer{}.Write(parts[partB])); err != nil {
		return err
	}
	quiet := func(int64) {}
	job := slotwriter.Job{Slot: parts[partA], Bundle: reader, WithTree: conf.Verity, Vacate: func() error { return nil }, Writing: quiet, Checking: quiet}
	if _, err := job.Run(ctx); err != nil {
		return err
	}
	state := bootenv.Factory(bootenv.A, trailer.Image(reader.Head))
	state.Generation = 1
	var uuid [16]byte
	_, _ = rand.Read(uuid[:])
	env := envpart.New(parts[partEnv])
	env.Loader, env.Program = conf.Kernel == config.KernelLoader, "twinboot"
	entry := audit.About(state, bootenv.A, audit.Install, audit.Done, "")
	entry.Source, entry.BundleHash, entry.Key = "factory", reader.Hash.String(), keys.ID(reader.Key)
	env.Log(entry)
	return errors.Join(env.Replace(state), env.SetFactoryKernel(kernelRelease), mkext4.Format(parts[partData], uuid, "twinboot-data"))
}

func writeZeros(part *blockdev.File, size int64) error {
	zeros := make([]byte, mebibyte)
	for offset := int64(0); offset < size; offset += mebibyte {
		if _, err := part.WriteAt(zeros[:min(mebibyte, size-offset)], offset); err != nil {
			return err
		}
	}
	return nil
}
