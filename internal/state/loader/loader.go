// Package loader has the bootloaders that can load each slot's own kernel, one in each file.
// To add another, implement Loader in a new file, and list it in All. docs/kernel-updates.md describes the marks.
package loader

import (
	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/uboot"
)

// Loader is all that differs between bootloaders, on the build host and on the device.
type Loader interface {
	// Name is the value of the configuration's key loader.
	Name() string
	// IsEFIProgram reports whether UEFI starts the loader.
	IsEFIProgram() bool
	// Reads reports whether the loader's usual builds can take a kernel from a root of this file system.
	// compression is a squashfs's, or empty if it is not known.
	Reads(filesystem, compression string) bool
	// BootFiles returns the loader's scripts and settings for a boot partition.
	BootFiles(Plan) ([]File, error)

	// WritesBootPartition reports whether some marks are files on the disk's first boot partition.
	WritesBootPartition() bool
	// Marks opens the marks of one device.
	Marks(Places) Marks
	// RebootArgument is what a reboot must pass to the firmware for Marks.LoadOnce to be heeded, or "".
	RebootArgument() string
	// StartedFrom tells init which slot's boot partition the running kernel came from. The number
	// is 0 if it is unknown, or if the loader puts the slot on the command line.
	StartedFrom(Firmware) (partition int, mayBeTrial bool)
	// Modules lists the kernel modules that StartedFrom needs.
	Modules() []string
}

// All lists the loaders. The first is the default.
func All() []Loader { return []Loader{uBoot{}, grub{}, tryboot{}} }

// Default is the loader of a configuration that names none.
func Default() Loader { return All()[0] }

// Named returns the default for a name that is no loader's.
func Named(name string) Loader {
	for _, l := range All() {
		if l.Name() == name {
			return l
		}
	}
	return Default()
}

// Marks tell a loader whose kernel to load.
type Marks interface {
	// Hint is the slot whose kernel the loader loads by default. It may be invalid.
	Hint() bootenv.Slot
	// SetHint fails unless the loader will find the new hint.
	SetHint(bootenv.Slot) error
	// LoadOnce has the loader load a slot's kernel at the next boot only. An empty slot withdraws that.
	LoadOnce(bootenv.Slot) error
}

// Places is where a device may keep marks.
type Places struct {
	State blockdev.Device
	// OpenBoot opens the disk's first boot partition.
	OpenBoot func() (blockdev.Device, error)
	// HasStandbys is false on a disk whose boot script knows only one place for each mark.
	HasStandbys func() bool
	// NoteWear hears of a fault of the medium that has been worked around.
	NoteWear func(error)
}

// Firmware is what init can find out about the start of the running kernel.
type Firmware interface {
	// StubPartition returns the number of the partition that systemd's EFI stub was loaded from, or 0.
	StubPartition() int
}

// Reviewer is implemented by the Marks of a loader that may ignore LoadOnce without a sign.
type Reviewer interface {
	// Review looks at what has become of the last LoadOnce, at the start of a boot.
	Review(bootenv.State) Review
}

// Review is what init must do before it chooses a slot.
type Review struct {
	// IsMarked is true if the marks have to be put right.
	IsMarked bool
	// Failure, if set, ends the trial.
	Failure bootenv.Cause
	// MustReboot asks for a reboot with the loader's RebootArgument.
	MustReboot bool
}

// File is one file of a boot partition.
type File struct {
	Name    string
	Content []byte
}

// Plan is what the build knows of a boot partition.
type Plan struct {
	// Script has the architecture, the command line and the board's addresses.
	Script uboot.Script
	// Pack wraps a script in the form that the board's U-Boot takes.
	Pack func(uboot.Script) ([]byte, error)
	// KernelImage is where a boot partition has its kernel as an EFI program.
	KernelImage string
	// Disk is nil for a slot's own boot partition, and where the loader chooses no kernel.
	Disk *Disk
}

// Disk tells the first boot partition where the marks and the kernels are.
type Disk struct {
	SectorSize int64
	// State is the number of the state partition, and StateStart its first byte.
	State      int
	StateStart int64
	// A and B are the numbers of the partitions that have the slots' kernels.
	A, B int
	// Chains is true if A and B are boot partitions, and false if they are the roots.
	Chains bool
}

// Sealed is implemented by a loader that must have its script built in under Secure Boot.
type Sealed interface {
	// CheckSealed fails if the loader's program would follow a script that nobody has signed.
	CheckSealed(program []byte, plan Plan) error
}
