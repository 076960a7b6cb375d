package uboot

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"unicode"
)

// The files on the boot partition. A slot with its own kernel has the last three in SlotDir.
const (
	ScriptFile     = "boot.scr"
	KernelFile     = "kernel"
	InitramfsFile  = "initramfs"
	DeviceTreeFile = "dtb"

	SlotDir = "/boot/twinboot/"
)

// Words on the kernel's command line, whose value is a slot.
const (
	// LoadedWord names the slot whose kernel the loader took by default.
	LoadedWord = "twinboot.loaded"
	// EnteredWord names a slot that has been chosen, and its try paid.
	EnteredWord = "twinboot.entered"
)

// Script describes a boot script. It needs the variables that U-Boot's distro
// and standard boot both set.
type Script struct {
	// Arch is a GOARCH.
	Arch    string
	Cmdline string
	// Loader, if set, has the script load kernels from the slots.
	Loader *Loader
	// Strux, if set, is for a disk in that layout.
	Strux *Strux
}

// Loader says where the script finds the slots and their marks.
type Loader struct {
	// PartitionA and PartitionB are partition numbers.
	PartitionA, PartitionB int
	// HintSector and OnceSector count from the start of the disk.
	HintSector, OnceSector int64
}

// Text returns the script's source.
func (s Script) Text() (string, error) {
	// U-Boot's shell has no escape for these that works in both of its versions.
	if i := strings.IndexFunc(s.Cmdline, func(r rune) bool {
		return strings.ContainsRune(`'\$`, r) || r > unicode.MaxASCII || !unicode.IsPrint(r)
	}); i >= 0 {
		return "", fmt.Errorf("the kernel command line cannot hold %q: use printable ASCII without ', \\ or $", []rune(s.Cmdline[i:])[0])
	}
	lines := s.defineBoot()
	if s.Loader != nil {
		lines = append(lines, s.trySlots()...)
	}
	if s.Strux != nil {
		lines = append(lines, s.bootStrux()...)
	} else {
		lines = append(lines, s.boot("", "${distro_bootpart}", "/"))
	}
	lines = append(lines, "sleep 5; reset")
	return strings.Join(lines, "\n") + "\n", nil
}

// defineBoot defines tb_boot, which boots the files in tb_dir of partition tb_part.
func (s Script) defineBoot() []string {
	const from = " ${devtype} ${devnum}:${tb_part} "
	load := func(address, file string) string { return "load" + from + address + " ${tb_dir}" + file }
	// The initramfs is loaded last, because its size is taken from filesize.
	filesAt := func(initramfs string) string {
		return load("${kernel_addr_r}", KernelFile) + " && " + load(initramfs, InitramfsFile)
	}
	if s.Arch == "amd64" {
		// U-Boot's ramdisk_addr_r is at 64 MiB, where the kernel unpacks itself over it.
		const initramfs = "0x8000000"
		return []string{"setenv tb_boot '" + filesAt(initramfs) + " && zboot ${kernel_addr_r} 0 " + initramfs + " ${filesize}'"}
	}
	files := filesAt("${ramdisk_addr_r}")
	command := "booti"
	if s.Arch == "arm" {
		command = "bootz"
	}
	return []string{
		"env exists fdt_addr || setenv fdt_addr ${fdtcontroladdr}",
		"env exists fdt_addr_r || setenv fdt_addr_r ${fdt_addr}",
		"setenv tb_tree 'setenv tb_fdt ${fdt_addr}; test -e" + from + "${tb_dir}" + DeviceTreeFile + " && " + load("${fdt_addr_r}", DeviceTreeFile) + " && setenv tb_fdt ${fdt_addr_r}'",
		"setenv tb_boot 'run tb_tree; " + files + " && " + command + " ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${tb_fdt}'",
	}
}

// boot spells the command line out each time, because U-Boot parses a variable's value again.
func (s Script) boot(word, partition, dir string) string {
	return fmt.Sprintf("setenv bootargs '%s'; setenv tb_part %s; setenv tb_dir %s; run tb_boot", strings.TrimSpace(word+" "+s.Cmdline), partition, dir)
}

// trySlots boots the slot marked once, if it can clear the mark, or else the hinted one.
// If that fails too, the boot partition's kernel runs init, which puts things right.
func (s Script) trySlots() []string {
	sector := func(verb string, number int64) string {
		return fmt.Sprintf("${devtype} %s ${kernel_addr_r} %#x 1", verb, number)
	}
	const markIs = "itest.b *${kernel_addr_r} == "
	lines := []string{
		"setenv tb_once '" + sector("read", s.Loader.OnceSector) + "'",
		"setenv tb_hint '" + sector("read", s.Loader.HintSector) + "'",
		"setenv tb_clear 'mw.b ${kernel_addr_r} 0 && " + sector("write", s.Loader.OnceSector) + " && run tb_once && " + markIs + "0'",
		"${devtype} dev ${devnum}",
	}
	for _, form := range [][2]string{
		{EnteredWord, "if run tb_once && " + markIs + "%#x && run tb_clear; then %s; reset; fi"},
		{LoadedWord, "if run tb_hint && " + markIs + "%#x; then %s; fi"},
	} {
		for i, partition := range []int{s.Loader.PartitionA, s.Loader.PartitionB} {
			letter := 'A' + rune(i)
			lines = append(lines, fmt.Sprintf(form[1], letter, s.boot(form[0]+"="+string(letter), fmt.Sprintf("%x", partition), SlotDir)))
		}
	}
	return lines
}

// Image returns the script in U-Boot's legacy image format, as `mkimage -T script` does.
func (s Script) Image() ([]byte, error) {
	text, err := s.Text()
	if err != nil {
		return nil, err
	}
	return scriptImage(s.Arch, text), nil
}

func scriptImage(arch, text string) []byte {
	const magic, osLinux, typeScript = 0x27051956, 5, 6
	be := binary.BigEndian
	// A script is the one file of a multi-file image: its length, a zero, then its text.
	body := append(be.AppendUint32(be.AppendUint32(nil, uint32(len(text))), 0), text...)
	header := make([]byte, 64)
	be.PutUint32(header[0:], magic)
	be.PutUint32(header[12:], uint32(len(body)))
	be.PutUint32(header[24:], crc32.ChecksumIEEE(body))
	header[28], header[29], header[30] = osLinux, map[string]byte{"arm": 2, "arm64": 22, "amd64": 24, "riscv64": 26}[arch], typeScript
	copy(header[32:], "twinboot")
	be.PutUint32(header[4:], crc32.ChecksumIEEE(header))
	return slices.Concat(header, body)
}
