package project

import (
	"bytes"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/format/modplan"
)

// pluggedIn are the drivers of disks and watchdogs that no device tree names.
var pluggedIn = []string{
	"virtio_pci", "virtio_mmio", "virtio_blk", "virtio_scsi", "nvme", "ahci", "ata_piix", "sd_mod",
	"sdhci_pci", "sdhci_acpi", "mmc_block", "i6300esb", "wdat_wdt",
}

// A pin such as a PCI address or /dev/sda does not tell its bus, but these do.
var notOnUSB = regexp.MustCompile(`mmc|sdhci|nvme|virtio|\b(s?ata\d*|x?vd[a-z])\b`)

var pinArgument = regexp.MustCompile(`(?:^| )twinboot\.disk=(\S*)`)

// mayBootFromUSB goes by the pin that init will use.
func (p *Project) mayBootFromUSB() bool {
	pin := p.Config.Disk
	for _, match := range pinArgument.FindAllStringSubmatch(p.Cmdline, -1) {
		pin = match[1]
	}
	return pin != "" && !notOnUSB.MatchString(pin)
}

// A disk's controller may wait for any driver in these folders.
var onTheWayToADisk = []string{
	"ata", "bus", "clk", "dma", "firmware", "gpio", "i2c/busses", "mailbox", "mfd", "mmc", "nvmem",
	"pci", "phy", "pinctrl", "pmdomain", "regulator", "reset", "soc", "spi", "watchdog",
}

// PickDrivers returns the drivers to load for the devices that are present:
// the user's, the family's, the usual ones, and the ones that the device tree asks for.
// Those for USB are left out unless a pin may name such a disk, since init takes no other USB disk.
func (p *Project) PickDrivers() []string {
	picked := p.pickDrivers(p.mayBootFromUSB())
	if len(picked) > 0 {
		p.Say("picked the drivers %s", strings.Join(picked, ", "))
	}
	return append(picked, p.Drivers...)
}

// StickDrivers returns those that lead to a USB stick on this board.
func (p *Project) StickDrivers() []string { return p.pickDrivers(true) }

func (p *Project) pickDrivers(withUSB bool) []string {
	if p.ModulesDir == "" {
		return nil
	}
	table := func(name string) string {
		content, _ := os.ReadFile(filepath.Join(p.ModulesDir, "modules."+name))
		return string(content)
	}
	files := map[string]string{}
	for line := range strings.Lines(table("dep")) {
		file, _, _ := strings.Cut(line, ":")
		name, _, _ := strings.Cut(path.Base(file), ".ko")
		files[modplan.Canonical(name)] = file
	}
	tree, _ := os.ReadFile(p.DeviceTree)
	wanted := slices.Concat(p.Family.Drivers, pluggedIn)
	folders := onTheWayToADisk
	if p.Config.UsesUBI() {
		folders = append(slices.Clip(folders), "memory", "mtd")
	}
	if withUSB {
		wanted, folders = append(wanted, modplan.USB()...), append(slices.Clip(folders), "usb")
	}
	var picked []string
	for line := range strings.Lines(table("alias")) {
		fields := strings.Fields(line)
		if len(fields) != 3 || !strings.Contains(fields[1], ":") {
			continue
		}
		module := modplan.Canonical(fields[2])
		compatible, isNode := strings.CutPrefix(fields[1], "of:N*T*C")
		isInTree := isNode && bytes.Contains(tree, []byte(compatible+"\x00"))
		holdsModule := func(dir string) bool { return strings.Contains(files[module], "drivers/"+dir+"/") }
		if slices.Contains(wanted, module) || isInTree && slices.ContainsFunc(folders, holdsModule) {
			picked = append(picked, module)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(picked)))
}
