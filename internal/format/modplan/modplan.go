// Package modplan is the list of kernel modules that an initramfs carries. All
// resolving is done when the archive is built, so init only follows the list.
package modplan

import "strings"

// Path is where an initramfs keeps its Plan, as JSON.
const Path = "/etc/twinboot-modules.json"

// Plan lists the modules for one kernel release.
type Plan struct {
	Release string            `json:"release"`
	Modules map[string]Module `json:"modules"`
	// Always are loaded at every boot. The rest wait until they are needed.
	Always []string `json:"always"`
	// Hashers offer SHA-256 to dm-verity. Some are for other processors, and fail to load.
	Hashers []string `json:"hashers,omitempty"`
	// Ciphers are dm-crypt, and what offers it an algorithm. Some of those fail to load too.
	Ciphers []string `json:"ciphers,omitempty"`
	// Drivers are loaded for the devices that are present.
	Drivers []Driver `json:"drivers,omitempty"`
	// ForSticks join those only for a recovery or an installer, so that other boots do not wait for USB.
	ForSticks []Driver `json:"for_sticks,omitempty"`
}

// Driver names a module for the devices whose modalias matches a pattern.
type Driver struct {
	Alias  string `json:"alias"`
	Module string `json:"module"`
}

// Module is one loadable module.
type Module struct {
	// Needs must load first.
	Needs []string `json:"needs,omitempty"`
	// Before and After are its soft dependencies, which may fail to load.
	Before []string `json:"before,omitempty"`
	After  []string `json:"after,omitempty"`
}

// File is where a module is in the archive.
func (p Plan) File(name string) string { return "/lib/modules/" + p.Release + "/" + name + ".ko" }

// Canonical spells a module's name as the kernel does.
func Canonical(name string) string { return strings.ReplaceAll(name, "-", "_") }

// FAT lists the module for FAT, and those for the character sets that kernels default to.
func FAT() []string { return []string{"vfat", "nls_cp437", "nls_ascii", "nls_iso8859_1", "nls_utf8"} }

// USB lists the drivers of the usual USB controllers, and of disks on them.
func USB() []string {
	return []string{
		"usb_storage", "uas", "sd_mod", "xhci_pci", "xhci_pci_renesas", "ehci_pci", "ohci_pci", "uhci_hcd",
		"xhci_plat_hcd", "ehci_platform", "ohci_platform",
	}
}

// StickFilesystems lists the modules with which a recovery reads a stick, beside ext4.
func StickFilesystems() []string { return append(FAT(), "exfat") }

// UBIFS lists the modules for the compressors, each of which it needs to load, and then its own.
func UBIFS() []string { return []string{"lzo", "deflate", "zstd", "ubifs"} }
