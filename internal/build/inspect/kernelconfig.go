package inspect

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/format/squashfs"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/config"
)

// A KernelConfig is a /boot/config-RELEASE of a root. It shows the options of squashfs, which the module's name does not.
type KernelConfig struct{ release, settings string }

// KernelConfigs is all that a root has.
type KernelConfigs []KernelConfig

// ReadKernelConfigs passes over a file that is empty or cannot be read.
func ReadKernelConfigs(root config.Files) (all KernelConfigs) {
	names, _ := root.List("/boot")
	for _, name := range names {
		if release, isConfig := strings.CutPrefix(name, "config-"); isConfig {
			if content, err := root.ReadFile("/boot/" + name); err == nil && len(content) > 0 {
				all = append(all, KernelConfig{release, "\n" + string(content)})
			}
		}
	}
	return all
}

func (k KernelConfig) path() string { return "/boot/config-" + k.release }

func (k KernelConfig) has(option string) bool { return strings.Contains(k.settings, "\n"+option+"=y") }

// Without returns the path of the first that does not have an option on, or "".
func (all KernelConfigs) Without(option string) string {
	for _, k := range all {
		if !k.has(option) {
			return k.path()
		}
	}
	return ""
}

// Of returns the one of a kernel's release, or none.
func (all KernelConfigs) Of(release string) KernelConfigs {
	return slices.DeleteFunc(slices.Clone(all), func(k KernelConfig) bool { return k.release != release })
}

// CheckMounts fails if one of the kernels lacks the image's compression.
func (all KernelConfigs) CheckMounts(image io.ReaderAt) error {
	return errors.Join(all.mountFaults(image)...)
}

func (all KernelConfigs) mountFaults(image io.ReaderAt) (faults []error) {
	super, _ := superblock.Read(image)
	option := "CONFIG_SQUASHFS_" + strings.ToUpper(strings.Replace(super.Compression, "gzip", "zlib", 1))
	for _, k := range all {
		if super.Compression != "" && !k.has(option) {
			faults = append(faults, fmt.Errorf("%s has no %s, so that kernel cannot mount this root: build it with that, "+
				"or compress the root another way, as squashfs-gzip and squashfs-zstd do", k.path(), option))
		}
	}
	return faults
}

func (f *Findings) checkKernelConfigs(root config.Files, image io.ReaderAt) {
	all := ReadKernelConfigs(root)
	for _, fault := range all.mountFaults(image) {
		f.warn("%v", fault)
	}
	if path := all.Without("CONFIG_SQUASHFS_XATTR"); path != "" && squashfs.HasAttributes(image) {
		f.warn("%s has no CONFIG_SQUASHFS_XATTR, so under that kernel the root's files lose their capabilities and labels: build it with that", path)
	}
}
