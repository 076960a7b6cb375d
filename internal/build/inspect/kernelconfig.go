package inspect

import (
	"fmt"
	"io"
	"strings"

	"github.com/twinboot/twinboot/internal/format/squashfs"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/config"
)

// A KernelConfig is a /boot/config-RELEASE of a root. It shows the options of squashfs, which the module's name does not.
type KernelConfig struct{ release, settings string }

// KernelConfigs is all that a root has.
type KernelConfigs []KernelConfig

// ReadKernelConfigs passes over a file that cannot be read.
func ReadKernelConfigs(root config.Files) (all KernelConfigs) {
	names, _ := root.List("/boot")
	for _, name := range names {
		if release, isConfig := strings.CutPrefix(name, "config-"); isConfig {
			if content, err := root.ReadFile("/boot/" + name); err == nil {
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

// CheckMounts fails if the kernel of that release is known to lack the image's compression.
func (all KernelConfigs) CheckMounts(release string, image io.ReaderAt) error {
	super, _ := superblock.Read(image)
	option := "CONFIG_SQUASHFS_" + strings.ToUpper(strings.Replace(super.Compression, "gzip", "zlib", 1))
	for _, k := range all {
		if k.release == release && super.Compression != "" && !k.has(option) {
			return fmt.Errorf("%s has no %s, so that kernel cannot mount this root: build it with that, "+
				"or compress the root another way, as squashfs-gzip and squashfs-zstd do", k.path(), option)
		}
	}
	return nil
}

func (f *Findings) checkKernelConfigs(root config.Files, image io.ReaderAt) {
	all := ReadKernelConfigs(root)
	for _, k := range all {
		if err := all.CheckMounts(k.release, image); err != nil {
			f.warn("%v", err)
		}
	}
	if path := all.Without("CONFIG_SQUASHFS_XATTR"); path != "" && squashfs.HasAttributes(image) {
		f.warn("%s has no CONFIG_SQUASHFS_XATTR, so under that kernel the root's files lose their capabilities and labels: build it with that", path)
	}
}
