package project

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/uki"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/uboot"
)

// kernelNames has the plain forms first, since a root may have one kernel in several.
var kernelNames = []string{
	"vmlinuz", "Image", "Image.gz", "zImage", "bzImage", "vmlinux", "vmlinuz.efi", "uImage", "fitImage",
}

// A search looks in a root, and copies what it finds to a folder of this machine.
type search struct {
	*Project
	root config.Files
	dir  string
}

// Find fills in the settings that the root can tell: the architecture, the kernel, its modules, the device tree
// and the EFI stub. Each file's setting is then a path on this machine, in dir if the file came from the root.
func (p *Project) Find(root config.Files, dir string) error {
	s := search{p, root, dir}
	release, err := s.findKernel()
	if err != nil {
		return err
	}
	if p.Family.UEFI && p.EFIStub == "" {
		p.EFIStub = s.take("the EFI stub", "/usr/lib/systemd/boot/efi/linux"+uki.ArchName(p.Arch)+".efi.stub")
	}
	return cmp.Or(s.findModules(release), s.findDeviceTree(release))
}

// copyOut returns where it has put a file of the root.
func (s search) copyOut(name string) (string, error) {
	content, err := s.root.ReadFile(name)
	local := filepath.Join(s.dir, path.Clean("/"+name))
	if err == nil {
		err = os.MkdirAll(filepath.Dir(local), 0o755)
	}
	if err == nil {
		err = os.WriteFile(local, content, 0o644)
	}
	return local, err
}

// take copies out the first of the names that the root has, or returns "".
func (s search) take(what string, names ...string) string {
	for _, name := range names {
		if local, err := s.copyOut(name); err == nil {
			s.Say("found %s: %s", what, name)
			return local
		}
	}
	return ""
}

// given finds the file that a setting names: beside the project's file, or else in the root, where it tries dirs too.
// An absolute path is looked for in the root first. It returns "" if there is no such file.
func (s search) given(what, name string, dirs ...string) string {
	_, err := os.Stat(beside(s.ConfigFile, name))
	if err == nil && !path.IsAbs(name) {
		return beside(s.ConfigFile, name)
	}
	names := []string{name}
	for _, dir := range dirs {
		// Device trees lie in a folder for each vendor.
		vendors, _ := s.root.List(dir)
		for _, vendor := range append([]string{""}, vendors...) {
			names = append(names, path.Join(dir, vendor, name))
		}
	}
	if local := s.take(what, names...); local != "" || err != nil {
		return local
	}
	return name
}

// releases returns the root's folder of modules, and the kernel releases that have modules there.
func (s search) releases() (modules string, releases []string) {
	for _, modules = range []string{"/lib/modules", "/usr/lib/modules"} {
		releases, _ = s.root.List(modules)
		releases = slices.DeleteFunc(releases, func(release string) bool {
			names, _ := s.root.List(path.Join(modules, release))
			return !slices.ContainsFunc(names, func(name string) bool {
				return name == "kernel" || name == "modules.builtin" || name == "modules.dep"
			})
		})
		if len(releases) > 0 {
			break
		}
	}
	return modules, releases
}

// findKernel sets Kernel and Arch, and returns the kernel's release if the root has modules for it.
func (s search) findKernel() (release string, _ error) {
	modules, releases := s.releases()
	named := s.Kernel
	switch {
	case named != "":
		s.Kernel = s.given("the kernel", named, "/boot")
		if s.Kernel == "" {
			return "", option.Errorf("%s: there is no %s, neither beside %s nor in the root",
				option.Name("kernel"), named, s.ConfigFile)
		}
	case len(releases) > 1:
		return "", fmt.Errorf("the root has the kernels %s: "+
			"name one with kernel_image in [build], or take the others out", strings.Join(releases, " and "))
	default:
		names := []string{uboot.SlotDir + uboot.KernelFile}
		for _, stem := range kernelNames {
			for _, release := range releases {
				names = append(names, "/boot/"+stem+"-"+release, path.Join(modules, release, stem))
			}
			names = append(names, "/boot/"+stem)
			if s.ModulesDir != "" {
				names = append(names, "/boot/"+stem+"-"+filepath.Base(s.ModulesDir))
			}
		}
		s.Kernel = s.take("the kernel", names...)
		if s.Kernel == "" {
			return "", fmt.Errorf("no kernel can be read in the root's /boot: "+
				"install one there, or set kernel_image in [build] of %s", s.ConfigFile)
		}
	}
	kernel, err := s.readKernel()
	if err != nil {
		return "", err
	}
	if err := s.settleArch(kernel); err != nil {
		return "", err
	}
	i := slices.IndexFunc(releases, func(release string) bool {
		if kernel.Release != "" {
			return release == kernel.Release
		}
		return len(releases) == 1 || strings.HasSuffix(named, "-"+release)
	})
	s.KernelRelease = kernel.Release
	switch {
	case i >= 0:
		s.KernelRelease = releases[i]
		return releases[i], nil
	case len(releases) > 0 && s.ModulesDir == "":
		return "", fmt.Errorf("the root has modules for %s, and none for this kernel %s",
			strings.Join(releases, " and "), kernel.Release)
	}
	return "", nil
}

func (s search) readKernel() (program.Kernel, error) {
	content, err := os.ReadFile(s.Kernel)
	if err != nil {
		return program.Kernel{}, err
	}
	kernel, err := program.ParseKernel(content)
	switch {
	case errors.Is(err, program.ErrNeedsUEFI) && s.Family.UEFI:
	case err != nil:
		return kernel, fmt.Errorf("the kernel %s: %w; kernel_image in [build] names another file",
			strings.TrimPrefix(s.Kernel, s.dir), err)
	case kernel.Wrapper != "":
		s.Say("the kernel is %s, and gets unwrapped", kernel.Wrapper)
	}
	return kernel, nil
}

func (s search) findModules(release string) error {
	if s.ModulesDir != "" || release == "" {
		return nil
	}
	modules, _ := s.releases()
	dir := path.Join(modules, release)
	if _, err := s.copyOut(dir + "/modules.dep"); err != nil {
		return fmt.Errorf("%w: run depmod in the root, or set modules_dir in [build]", err)
	}
	s.ModulesDir = filepath.Join(s.dir, dir)
	s.Say("found the modules: %s", dir)
	// All modules and firmware are copied, since only the initramfs's builder can tell which are needed.
	return errors.Join(s.copyAll(dir, 0), s.copyAll(path.Join(dir, "../../firmware"), 0))
}

func (s search) copyAll(dir string, depth int) error {
	names, err := s.root.List(dir)
	for i := 0; i < len(names) && err == nil && depth < 12; i++ {
		if depth == 0 && (names[i] == "build" || names[i] == "source") {
			continue
		}
		name := path.Join(dir, names[i])
		if below, _ := s.root.List(name); len(below) > 0 {
			err = s.copyAll(name, depth+1)
			continue
		}
		_, copyErr := s.copyOut(name)
		if errors.As(copyErr, new(*os.PathError)) && !errors.Is(copyErr, os.ErrNotExist) {
			err = copyErr
		}
	}
	return err
}

// findDeviceTree takes the device tree that is named, or else the only one in /boot.
// Without either, the kernel gets the firmware's.
func (s search) findDeviceTree(release string) error {
	if name := s.DeviceTree; name != "" {
		modules, _ := s.releases()
		release = cmp.Or(release, filepath.Base(s.ModulesDir))
		s.DeviceTree = s.given("the device tree", name, "/boot", "/boot/dtb", "/boot/dtbs", "/boot/dtbs/"+release,
			"/usr/lib/linux-image-"+release, path.Join(modules, release, "dtb"))
		if s.DeviceTree == "" {
			return option.Errorf("%s: there is no %s, neither beside %s nor in the root", option.Name("dtb"), name, s.ConfigFile)
		}
		return nil
	}
	names, _ := s.root.List("/boot")
	names = slices.DeleteFunc(names, func(name string) bool { return path.Ext(name) != ".dtb" })
	switch {
	case s.Arch == "amd64" || s.Family.Script.FirmwareTree:
	case len(names) == 1:
		s.DeviceTree = s.take("the device tree", "/boot/"+names[0])
	default:
		s.DeviceTree = s.take("the device tree", uboot.SlotDir+uboot.DeviceTreeFile)
		if s.DeviceTree == "" {
			s.Say("no dtb is named, so the kernel gets the bootloader's device tree")
		}
	}
	return nil
}
