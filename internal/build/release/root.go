package release

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/rootfs"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/state/config"
)

func (j *job) rootProgress(phase string, done, total int64) {
	j.Progress(phase, manifest.RootName, done, total)
}

func (j *job) rootOptions() rootfs.Options {
	options := rootfs.Options{Stdin: j.Stdin, TempDir: j.tempDir, Progress: j.rootProgress, Warn: j.warnOfFlags}
	j.Fill(&options)
	if j.Arch == "" || j.Arch == "arm" {
		// Whoever has built twinboot for ARMv6 has such a device.
		content, _ := os.ReadFile(filepath.Join(findPrograms("arm"), "init"))
		options.ARMVersion = program.ARMLevelOf(content).Version
	}
	return options
}

// openRoot opens what a build system has made, in any form. device may be nil.
func (j *job) openRoot(name string, device *config.Config) (*rootfs.Root, error) {
	if name == "-" && j.Stdin == nil {
		return nil, option.Misusef("- stands for a pipe, and this is a terminal")
	}
	if j.Arch != "" {
		if err := program.CheckArch(j.Arch); err != nil {
			return nil, option.Misusef("%w", err)
		}
	}
	if err := rootfs.CheckFilesystem(j.Filesystem); err != nil {
		return nil, option.Misusef("%s %w", option.Name("filesystem"), err)
	}
	options := j.rootOptions()
	if device != nil {
		options.DeviceBoard = &device.Board
	}
	root, err := rootfs.Open(j.ctx, name, options)
	if errors.Is(err, fs.ErrNotExist) && strings.Contains(name, ":") {
		err = fmt.Errorf("%w: for a container image, give the output of `docker save`", err)
	}
	if err != nil {
		return nil, option.Recognise(err)
	}
	j.onClose(root.Close)
	if place := j.findSigningKey(root); place != "" {
		return nil, fmt.Errorf("%s has the signing key, as %s, which would go to every device: "+
			"keep the project outside the root", name, place)
	}
	return root, nil
}

// rootImage makes a root's image. If previous names a bundle, the image keeps that release's blocks,
// and before is that release's image.
func (j *job) rootImage(root *rootfs.Root, release manifest.Manifest, previous string) (
	image, before *io.SectionReader, err error,
) {
	if previous != "" {
		if before, err = j.unpackPrevious(previous, release); err != nil {
			return nil, nil, err
		}
	}
	if image, err = root.Image(before); err != nil {
		return nil, nil, err
	}
	if before != nil {
		j.warn(inspect.Succession(before, image)...)
	}
	return image, before, nil
}

func (j *job) unpackPrevious(path string, release manifest.Manifest) (*io.SectionReader, error) {
	// The previous bundle needs no trust: it says where files go, and a squashfs's blocks are kept only if they unpack to the new files.
	old, err := openFullBundle(path, nil, j.Identity)
	if err != nil {
		return nil, err
	}
	defer old.close()
	if err := checkSuccession(path, &old.Manifest, &release); err != nil {
		return nil, err
	}
	images := &scratch{dir: j.tempDir, progress: j.rootProgress}
	j.onClose(images.close)
	return images.unpack(j.ctx, old, old.parts(j.ctx)[manifest.RootName])
}

// checkSuccession refuses a release that devices would not take after the old one, whose bundle is at path.
func checkSuccession(path string, old, next *manifest.Manifest) error {
	switch {
	case old.Root() == nil:
		return fmt.Errorf("%s has no root image: name the last release that has", path)
	case old.Compatible != next.Compatible:
		return fmt.Errorf("%s is for %q, and this release for %q", path, old.Compatible, next.Compatible)
	case version.Compare(next.Version, old.Version) <= 0:
		return fmt.Errorf("version %s is not newer than the %s of %s, so devices would refuse it: raise the version",
			next.Version, old.Version, path)
	}
	return nil
}
