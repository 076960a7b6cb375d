package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/uboot"
)

// CheckImage refuses an image that this board's init could not run. sharedRelease
// is that of the kernel on the boot partition, or "" if it is unknown.
func (b Board) CheckImage(image *manifest.Contents, sharedRelease string) error {
	switch {
	case image == nil:
		return nil
	case len(b.Filesystems) > 0 && !slices.Contains(b.Filesystems, image.Filesystem):
		return fmt.Errorf("the image is %s, and this device's initramfs mounts only %s", image.Filesystem, strings.Join(b.Filesystems, ", "))
	case b.Kernel == KernelShared:
		return image.CheckModules(sharedRelease)
	case b.Kernel == KernelLoader && b.IsAdopted():
		return nil // Only the board's script knows where it loads a kernel from.
	case image.Kernel == nil:
		return fmt.Errorf("with kernel = %q, the image must have %[2]s%[3]s and %[2]s%[4]s", b.Kernel, uboot.SlotDir, uboot.KernelFile, uboot.InitramfsFile)
	}
	return image.CheckModules(image.Kernel.Release)
}
