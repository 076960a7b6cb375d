package uboot

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"unicode"
)

// The files on the boot partition.
const (
	ScriptFile     = "boot.scr"
	KernelFile     = "kernel"
	InitramfsFile  = "initramfs"
	DeviceTreeFile = "dtb"
)

// Script describes a boot script. It needs the variables that U-Boot's distro
// and standard boot both set.
type Script struct {
	// Arch is a GOARCH.
	Arch    string
	Cmdline string
	// DeviceTree is true if the boot partition has one. Else the firmware's is used.
	DeviceTree bool
}

// Text returns the script's source.
func (s Script) Text() (string, error) {
	// U-Boot's shell has no escape for these that works in both of its versions.
	if i := strings.IndexFunc(s.Cmdline, func(r rune) bool {
		return strings.ContainsRune(`'\$`, r) || r > unicode.MaxASCII || !unicode.IsPrint(r)
	}); i >= 0 {
		return "", fmt.Errorf("the kernel command line cannot hold %q: use printable ASCII without ', \\ or $", []rune(s.Cmdline[i:])[0])
	}
	const load = "load ${devtype} ${devnum}:${distro_bootpart} "
	lines := []string{"setenv bootargs '" + s.Cmdline + "'"}
	if s.Arch != "amd64" {
		lines = append(lines, `setenv tb_fdt ${fdt_addr}`, `env exists tb_fdt || setenv tb_fdt ${fdtcontroladdr}`)
	}
	if s.DeviceTree {
		lines = append(lines, `env exists fdt_addr_r && setenv tb_fdt ${fdt_addr_r}`, load+"${tb_fdt} "+DeviceTreeFile+" || reset")
	}
	lines = append(lines,
		load+"${kernel_addr_r} "+KernelFile+" && "+load+"${ramdisk_addr_r} "+InitramfsFile+" && "+s.bootCommand(),
		"sleep 5; reset")
	return strings.Join(lines, "\n") + "\n", nil
}

// bootCommand follows the load of the initramfs, which sets filesize.
func (s Script) bootCommand() string {
	switch s.Arch {
	case "amd64":
		return "zboot ${kernel_addr_r} 0 ${ramdisk_addr_r} ${filesize}"
	case "arm":
		return "bootz ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${tb_fdt}"
	}
	return "booti ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${tb_fdt}"
}

// Image returns the script in U-Boot's legacy image format, as `mkimage -T script` does.
func (s Script) Image() ([]byte, error) {
	text, err := s.Text()
	if err != nil {
		return nil, err
	}
	const magic, osLinux, typeScript = 0x27051956, 5, 6
	be := binary.BigEndian
	// A script is the one file of a multi-file image: its length, a zero, then its text.
	body := append(be.AppendUint32(be.AppendUint32(nil, uint32(len(text))), 0), text...)
	header := make([]byte, 64)
	be.PutUint32(header[0:], magic)
	be.PutUint32(header[12:], uint32(len(body)))
	be.PutUint32(header[24:], crc32.ChecksumIEEE(body))
	header[28], header[29], header[30] = osLinux, map[string]byte{"arm": 2, "arm64": 22, "amd64": 24, "riscv64": 26}[s.Arch], typeScript
	copy(header[32:], "twinboot")
	be.PutUint32(header[4:], crc32.ChecksumIEEE(header))
	return slices.Concat(header, body), nil
}
