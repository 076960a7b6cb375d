package envpart

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// Notes are the short texts on the state partition. Each has one sector, which is written only if the text changes.
type Notes struct{ env *Env }

// Notes returns the partition's notes.
func (e *Env) Notes() Notes { return Notes{e} }

func (n Notes) read(area areas.Area) (string, error) {
	sector := make([]byte, area.Size())
	_, err := n.env.medium.ReadAt(sector, area.Offset())
	text, _, _ := bytes.Cut(sector, []byte{0})
	return string(text), err
}

func (n Notes) write(area areas.Area, text string) error {
	if old, err := n.read(area); err == nil && old == text {
		return nil
	}
	sector := make([]byte, area.Size())
	copy(sector, text)
	return blockdev.WriteChecked(n.env.medium, sector, area.Offset())
}

// standbysLine is missing on disks whose boot script knows only one place for each of the loader's marks.
const standbysLine = "\nstandby-marks"

// provisioningLine is on disks whose init shows provisioned files.
const provisioningLine = "\nprovisioning"

// SetFactory describes a new disk's boot partition. An install into a disk that is not running
// checks a root's modules against the kernel's release.
func (n Notes) SetFactory(kernelRelease string, showsProvisioned bool) error {
	note := "kernel=" + kernelRelease + standbysLine
	if showsProvisioned {
		note += provisioningLine
	}
	return n.write(areas.FactoryNote, note)
}

// ShowsProvisioned is false for a disk whose initramfs is from before provisioning.
func (n Notes) ShowsProvisioned() bool {
	note, _ := n.read(areas.FactoryNote)
	return strings.Contains(note, provisioningLine)
}

// FactoryKernel returns the release of the boot partition's kernel, or "" if it is unknown.
func (n Notes) FactoryKernel() (release string) {
	note, _ := n.read(areas.FactoryNote)
	_, _ = fmt.Sscanf(note, "kernel=%s", &release)
	return release
}

func (n Notes) hasStandbyMarks() bool {
	note, _ := n.read(areas.FactoryNote)
	return strings.Contains(note, standbysLine)
}

// MachineID returns the id of a board that has no data partition to keep it on.
func (n Notes) MachineID() string {
	id, _ := n.read(areas.MachineID)
	return id
}

// SetMachineID stores what MachineID returns.
func (n Notes) SetMachineID(id string) error { return n.write(areas.MachineID, id) }

// SetGate tells the boot script of a device that has moved in which system to boot.
// It takes uboot.GateOnce or uboot.GateOpen for twinboot, and 0 for the system that the partition had before.
func (n Notes) SetGate(mark byte) error {
	return n.write(areas.Gate, strings.Trim(string(mark), "\x00"))
}

const (
	newData    = "new"
	lockedData = "locked"
)

func (n Notes) says(area areas.Area, word string) bool {
	note, _ := n.read(area)
	return note == word
}

func (n Notes) say(area areas.Area, word string, isTrue bool) error {
	if !isTrue {
		word = ""
	}
	return n.write(area, word)
}

// DataIsNew reports whether the user's volume has never been mounted, so that erasing it loses nothing.
func (n Notes) DataIsNew() bool { return n.says(areas.NewData, newData) }

// SetDataIsNew stores what DataIsNew reports.
func (n Notes) SetDataIsNew(isNew bool) error { return n.say(areas.NewData, newData, isNew) }

// DataWasLocked reports whether the last system that ran had to do without its encrypted /data.
func (n Notes) DataWasLocked() bool { return n.says(areas.LockedData, lockedData) }

// SetDataWasLocked stores what DataWasLocked reports.
func (n Notes) SetDataWasLocked(wasLocked bool) error {
	return n.say(areas.LockedData, lockedData, wasLocked)
}
