package inspect

import (
	"io"
	"strings"

	"github.com/twinboot/twinboot/internal/format/squashfs"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/config"
)

// KernelWithout returns the path of a kernel's configuration in the root that does not have an option on, or "".
// isKnown is false if the root has no such file.
func KernelWithout(root config.Files, option string) (path string, isKnown bool) {
	names, _ := root.List("/boot")
	for _, name := range names {
		if !strings.HasPrefix(name, "config-") {
			continue
		}
		content, err := root.ReadFile("/boot/" + name)
		if err != nil {
			continue
		}
		if isKnown = true; !strings.Contains("\n"+string(content), "\n"+option+"=y") {
			return "/boot/" + name, true
		}
	}
	return "", isKnown
}

// checkSquashfsSupport looks for the options of the kernel's driver, since a module's name does not tell those.
func (f *Findings) checkSquashfsSupport(root config.Files, image io.ReaderAt, super superblock.Info) {
	if super.Type != superblock.Squashfs {
		return
	}
	option := "CONFIG_SQUASHFS_" + strings.ToUpper(strings.Replace(super.Compression, "gzip", "zlib", 1))
	if path, _ := KernelWithout(root, option); path != "" {
		f.warn("%s has no %s, so that kernel cannot mount this root: build it with that, or compress the root another way", path, option)
		f.Unmountable = map[string]string{strings.TrimPrefix(path, "/boot/config-"): f.Warnings[len(f.Warnings)-1]}
	}
	if path, _ := KernelWithout(root, "CONFIG_SQUASHFS_XATTR"); path != "" && squashfs.HasAttributes(image) {
		f.warn("%s has no CONFIG_SQUASHFS_XATTR, so under that kernel the root's files lose their capabilities and labels: build it with that", path)
	}
}
