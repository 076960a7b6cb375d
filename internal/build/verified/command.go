// Package verified has what a U-Boot needs built in, so that it boots nothing but a signed FIT.
package verified

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/format/fit"
	"github.com/twinboot/twinboot/uboot"
)

// ImageFile is the FIT's name on a boot partition.
const ImageFile = "kernel.itb"

// DefaultDisk is the Disk of most boards.
const DefaultDisk = "mmc 0"

// scans has, for each of U-Boot's interfaces, what makes it find its disks.
var scans = map[string]string{
	"mmc": "", "nvme": "pci enum; nvme scan; ", "scsi": "scsi scan; ", "usb": "usb start; ", "virtio": "virtio scan; ",
}

var diskForm = regexp.MustCompile(`^(mmc|nvme|scsi|usb|virtio) ?(\d{1,2})$`)

// Disk is U-Boot's name for the boot disk.
type Disk struct{ kind, number string }

// ParseDisk takes a name like DefaultDisk, or "" for that.
func ParseDisk(name string) (Disk, error) {
	match := diskForm.FindStringSubmatch(strings.ToLower(strings.Join(strings.Fields(cmp.Or(name, DefaultDisk)), " ")))
	if match == nil {
		return Disk{}, fmt.Errorf("--fit-disk is %q: name the disk as U-Boot does, with mmc, nvme, scsi, usb or virtio, and a number", name)
	}
	return Disk{match[1], match[2]}, nil
}

// Command describes the boot command. It takes the place of boot.scr, which is on the disk for anyone to change.
type Command struct {
	Disk Disk
	// Script has the architecture, the command line, the boot partition's number, and any address for the kernel.
	Script uboot.Script
	// State, A and B are the numbers of the state partition and the slots' boot partitions, or 0 if U-Boot loads no slot's kernel.
	State, A, B int
	SectorSize  int64
}

// Text has no loop and no pause, in which Ctrl-C would lead to the prompt. It ends in a reset for the same reason.
func (c Command) Text() string {
	disk := c.Disk.kind + " " + c.Disk.number
	lines := append(c.chooseAddress(),
		// With a limit of all ones, the two files would stay where the kernel unpacks itself.
		"setenv verify y; setenv initrd_high; setenv fdt_high",
		// bootm goes by content, and would start an image of any other format unverified.
		fmt.Sprintf("setenv tb_boot 'fatload %s:${tb_part} ${tb_fit} %s && itest.l *${tb_fit} == 0xedfe0dd0 && bootm ${tb_fit}#%s'",
			disk, ImageFile, fit.Configuration),
		scans[c.Disk.kind]+c.Disk.kind+" dev "+c.Disk.number,
	)
	if c.State != 0 {
		lines = append(lines, c.trySlots(disk)...)
	}
	return strings.Join(append(lines, c.boot("", c.Script.Partition), "reset"), "\n")
}

func (c Command) chooseAddress() []string {
	start := `setenv tb_fit ${loadaddr}; test "x${kernel_addr_r}" = x || setenv tb_fit ${kernel_addr_r}`
	if c.Script.KernelAddress != 0 {
		start = fmt.Sprintf("setenv tb_fit %#x", c.Script.KernelAddress)
	}
	offset := fit.Alignment - 1
	if c.Script.Arch == "arm64" {
		// U-Boot 2023.01 may copy the kernel to the start of RAM before it has taken the rest from the FIT.
		offset += 96 << 20
	}
	return []string{start, fmt.Sprintf("setexpr tb_fit ${tb_fit} + %#x; setexpr tb_fit ${tb_fit} / %#x; setexpr tb_fit ${tb_fit} * %#[2]x",
		offset, fit.Alignment)}
}

func (c Command) boot(word string, partition int) string {
	return fmt.Sprintf("setenv bootargs '%s'; setenv tb_part %x; run tb_boot", strings.TrimSpace(word+" "+c.Script.Cmdline), partition)
}

// trySlots follows the marks as boot.scr does. It asks the table where they are, since later disks may have larger partitions.
func (c Command) trySlots(disk string) []string {
	const markIs = "itest.b *${tb_fit} == "
	lines := []string{
		fmt.Sprintf("setenv tb_state; part start %s %#x tb_state", disk, c.State),
		fmt.Sprintf("setenv tb_read 'setexpr tb_at ${tb_state} + ${tb_mark} && %s read ${tb_fit} ${tb_at} 1'", c.Disk.kind),
		fmt.Sprintf("setenv tb_clear 'mw.b ${tb_fit} 0 && %s write ${tb_fit} ${tb_at} 1 && run tb_read && %s0'", c.Disk.kind, markIs),
	}
	for _, mark := range []areas.Area{areas.StandbyOnce, areas.Once, areas.StandbyHint, areas.Hint} {
		word, form := uboot.LoadedWord, "if run tb_read && "+markIs+"%#x; then %s; fi"
		if mark == areas.StandbyOnce || mark == areas.Once {
			word, form = uboot.EnteredWord, "if run tb_read && "+markIs+"%#x && run tb_clear; then %s; reset; fi"
		}
		lines = append(lines, fmt.Sprintf("setenv tb_mark %#x", mark.Offset()/c.SectorSize),
			fmt.Sprintf(form, 'A', c.boot(word+"=A", c.A)), fmt.Sprintf(form, 'B', c.boot(word+"=B", c.B)))
	}
	return lines
}
