package disk

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/build/board"
	"github.com/twinboot/twinboot/internal/format/fat"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/uboot"
)

type bootFile struct {
	name    string
	content []byte
}

type bootFiles []bootFile

// index goes by FAT's rule, which knows no letter case.
func (files bootFiles) index(name string) int {
	return slices.IndexFunc(files, func(f bootFile) bool { return strings.EqualFold(f.name, name) })
}

// fatSize picks a size with room to spare.
func (files bootFiles) fatSize(least, sectorSize int64) int64 {
	var used int64
	for _, f := range files {
		used += blockdev.RoundUp(int64(len(f.content)), 4096)
	}
	return blockdev.RoundUp(max(48*mebibyte, least, used+used/4+4*mebibyte, fat.LeastSize(sectorSize)), mebibyte)
}

// write makes a FAT of a partition that begins at the byte start of its disk.
func (files bootFiles) write(partition blockdev.Device, sectorSize, start int64, label string) error {
	volume, err := fat.Format(partition, sectorSize, start, label)
	for i := 0; i < len(files) && err == nil; i++ {
		if err = volume.Overwrite(files[i].name, files[i].content); errors.Is(err, fs.ErrInvalid) || errors.Is(err, fs.ErrNotExist) {
			err = fmt.Errorf("a FAT cannot have the file %q beside the others: give it another name, with --boot-file SRC:DEST", files[i].name)
		}
	}
	return err
}

// readKernelFiles reads the kernel, the initramfs and the device tree.
func (b *build) readKernelFiles() error {
	for _, source := range [][2]string{{uboot.KernelFile, b.Kernel}, {uboot.InitramfsFile, b.Initramfs}, {uboot.DeviceTreeFile, b.DeviceTree}} {
		name, path := source[0], source[1]
		if path == "" && name == uboot.DeviceTreeFile {
			continue
		}
		content, err := os.ReadFile(path)
		switch {
		case err != nil:
			return fmt.Errorf("%s: %w", name, err)
		case len(content) == 0:
			return fmt.Errorf("%s: %s is empty", name, path)
		case name == uboot.DeviceTreeFile && !bytes.HasPrefix(content, []byte{0xd0, 0x0d, 0xfe, 0xed}):
			return fmt.Errorf("%s is not a compiled device tree", path)
		case name == uboot.KernelFile:
			kernel, err := b.unwrapKernel(content)
			if err != nil {
				return err
			}
			content, b.release = kernel.Image, kernel.Release
		}
		b.kernelFiles = append(b.kernelFiles, bootFile{name, content})
	}
	return nil
}

// unwrapKernel returns the kernel in a form that the board's loader can start.
func (b *build) unwrapKernel(content []byte) (program.Kernel, error) {
	kernel, err := program.ParseKernel(content)
	switch isForBootm := kernel.Wrapper == program.AsUImage || kernel.Wrapper == program.AsFIT; {
	case isForBootm && b.ownScriptUsesBootm():
		kernel.Image = content
	case errors.Is(err, program.ErrNeedsUEFI) && b.family.UEFI:
	case err != nil:
		return kernel, fmt.Errorf("the kernel %s: %w", b.Kernel, err)
	case kernel.Arch == "" && !b.family.UEFI:
		b.warn(b.Kernel + " is no bzImage, zImage or Image, so U-Boot may not boot it")
	}
	if kernel.Arch != "" && kernel.Arch != b.Arch {
		return kernel, fmt.Errorf("the kernel %s is for %s, not %s", b.Kernel, kernel.Arch, b.Arch)
	}
	return kernel, nil
}

// ownScriptUsesBootm reports whether the user's boot script needs U-Boot's wrappers, as twinboot's never does.
func (b *build) ownScriptUsesBootm() bool {
	files, _ := b.readBootFiles()
	i := files.index(uboot.ScriptFile)
	return i >= 0 && bytes.Contains(files[i].content, []byte("bootm "))
}

// withVendorFiles adds the board's and the user's files to twinboot's own. Of twinboot's, only the script may be replaced.
func (b *build) withVendorFiles(files bootFiles) (bootFiles, error) {
	for _, l := range b.loaders {
		if l.File != "" {
			files = append(files, bootFile{l.File, l.Content})
		}
	}
	added, err := b.readBootFiles()
	for _, f := range added {
		switch i := files.index(f.name); {
		case i < 0:
			files = append(files, f)
			if strings.EqualFold(path.Base(f.name), "extlinux.conf") {
				b.warn("U-Boot would follow " + f.name + " in place of twinboot's script: leave it out")
			}
		case f.name == uboot.ScriptFile:
			files[i] = f
			b.warn("your own " + f.name + " takes the place of twinboot's")
		case !bytes.Equal(files[i].content, f.content):
			return nil, fmt.Errorf("the boot partition has a file %q already: leave that out of --boot-file, or give it another name with SRC:DEST", f.name)
		}
	}
	for _, t := range b.family.Texts {
		if cmp.Or(t.Arch, b.Arch) != b.Arch || cmp.Or(t.Loader, b.loaderName()) != b.loaderName() {
			continue
		}
		if files.index(t.File) < 0 {
			files = append(files, bootFile{name: t.File})
		}
		f := &files[files.index(t.File)]
		if len(f.content) > 0 && !bytes.HasSuffix(f.content, []byte("\n")) {
			f.content = append(f.content, '\n')
		}
		f.content = append(f.content, t.Content...)
	}
	for _, pattern := range b.family.BootFiles {
		if !slices.ContainsFunc(files, func(f bootFile) bool { return board.Matches(f.name, pattern) }) {
			b.warn(fmt.Sprintf("the boot partition has no %s, which most such boards need: add the firmware's files with --boot-file", pattern))
		}
	}
	return files, err
}

// readBootFiles reads each SRC[:DEST]. What is in a folder goes to the top of the partition, or into DEST.
func (o Options) readBootFiles() (files bootFiles, _ error) {
	for _, argument := range o.BootFiles {
		source, destination := splitBootFile(argument)
		info, err := os.Stat(source)
		if err != nil {
			return nil, fmt.Errorf("--boot-file: %w", err)
		}
		add := func(source, name string) error {
			if info, err := os.Stat(source); err != nil || !info.Mode().IsRegular() || info.Size() > 1<<30 {
				return cmp.Or(err, fmt.Errorf("%s is not a file of at most 1 GiB", source))
			}
			content, err := os.ReadFile(source)
			files = append(files, bootFile{path.Clean("/" + name)[1:], content})
			return err
		}
		switch {
		case info.IsDir():
			err = fs.WalkDir(os.DirFS(source), ".", func(name string, entry fs.DirEntry, err error) error {
				if err != nil || entry.IsDir() {
					return err
				}
				return add(filepath.Join(source, name), path.Join(destination, name))
			})
		case destination == "" || strings.HasSuffix(destination, "/"):
			err = add(source, destination+filepath.Base(source))
		default:
			err = add(source, destination)
		}
		if err != nil {
			return nil, fmt.Errorf("--boot-file %s: %w", source, err)
		}
	}
	return files, nil
}

func splitBootFile(argument string) (source, destination string) {
	if _, err := os.Stat(argument); err != nil && strings.Contains(argument, ":") {
		i := strings.LastIndex(argument, ":")
		return argument[:i], argument[i+1:]
	}
	return argument, ""
}

func (o Options) cmdline() string { return uboot.Cmdline(o.Arch, o.Cmdline) }
