package manifest

import "github.com/twinboot/twinboot/images/verity"

// BuiltFor tells a later build what the devices with this release, or with an earlier one, can take.
type BuiltFor struct {
	// Development marks a build that must never reach shipped devices.
	Development bool       `json:"development,omitempty"`
	Slots       []SlotSize `json:"slots,omitempty"`
	// DataEncryption is the method, and any cipher but the default. It is empty for a plain /data.
	DataEncryption string `json:"data_encryption,omitempty"`
	// FITKey is the ID of the key that U-Boot has built in, if it has one. FITCommand has the disk and the command line that it has too.
	FITKey     string `json:"fit_key,omitempty"`
	FITCommand string `json:"fit_command,omitempty"`
}

// SlotSize is the largest image that a slot holds, on disks that were built with Version.
type SlotSize struct {
	Name    string `json:"name"`
	Size    int64  `json:"size"`
	Version string `json:"version"`
}

// Attachment pins a file that lies beside the bundle, such as an SBOM, so that the bundle's signature covers it.
type Attachment struct {
	// Name takes the place of "twb" in the bundle's file name.
	Name   string      `json:"name"`
	Size   int64       `json:"size"`
	SHA256 verity.Hash `json:"sha256"`
}
