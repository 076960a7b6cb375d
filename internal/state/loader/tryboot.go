package loader

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// Tryboot is the name of the Raspberry Pi's firmware as a loader.
const Tryboot = "tryboot"

// tryboot picks a boot partition by autoboot.txt, and another for one boot if the reboot has asked for that.
type tryboot struct{}

func (tryboot) Name() string              { return Tryboot }
func (tryboot) IsEFIProgram() bool        { return false }
func (tryboot) Reads(_, _ string) bool    { return false }
func (tryboot) WritesBootPartition() bool { return true }
func (tryboot) RebootArgument() string    { return "0 tryboot" }
func (tryboot) Modules() []string         { return nil }

func (tryboot) Marks(p Places) Marks { return autoboot{letters{p, inSectors{}}, isTrybootBoot} }

// StartedFrom asks the firmware, because the same boot partition may go into either slot.
func (tryboot) StartedFrom(Firmware) (int, bool) { return firmwareNumber("partition"), isTrybootBoot() }

func isTrybootBoot() bool { return firmwareNumber("tryboot") != 0 }

func firmwareNumber(name string) int {
	if raw, _ := os.ReadFile("/proc/device-tree/chosen/bootloader/" + name); len(raw) == 4 {
		return int(binary.BigEndian.Uint32(raw))
	}
	return 0
}

func (tryboot) BootFiles(plan Plan) ([]File, error) {
	files := []File{{"cmdline.txt", []byte(plan.Script.Cmdline + "\n")}}
	switch {
	case plan.Disk == nil:
		return files, nil
	case plan.Disk.A != trybootPartitions[bootenv.A]:
		return nil, errors.New("with tryboot the boot partitions must be the first three: " +
			"take [[partition]] out of the board's file")
	}
	return append(files, File{AutobootFile, []byte(autobootText(bootenv.A, bootenv.B))}), nil
}

// AutobootFile is the firmware's hint. It lies on the first partition, which boots if the file makes no sense.
const AutobootFile = "autoboot.txt"

// trybootPartitions has the number of each slot's own boot partition.
var trybootPartitions = map[bootenv.Slot]int{bootenv.A: 2, bootenv.B: 3}

// autobootText always has the same length, so that the file can be changed in one sector.
func autobootText(usual, tried bootenv.Slot) string {
	return fmt.Sprintf("[all]\ntryboot_a_b=1\nboot_partition=%d\n[tryboot]\nboot_partition=%d\n",
		trybootPartitions[usual], trybootPartitions[tried])
}

// autoboot keeps the hint in the firmware's file. The one-shot mark only notes what the reboot is about to ask for.
type autoboot struct {
	letters
	// wasHeeded reports whether the firmware has started this boot as a tryboot.
	wasHeeded func() bool
}

func (a autoboot) Hint() bootenv.Slot {
	_, content, _ := a.open()
	for _, slot := range []bootenv.Slot{bootenv.A, bootenv.B} {
		if usual, _, _ := strings.Cut(autobootText(slot, slot), "[tryboot]"); strings.HasPrefix(content, usual) {
			return slot
		}
	}
	return ""
}

func (a autoboot) SetHint(slot bootenv.Slot) error { return a.store(slot, slot.Other()) }

func (a autoboot) open() (file blockdev.Device, content string, err error) {
	if file, err = a.openBootFile(AutobootFile); err != nil {
		return nil, "", err
	}
	raw := make([]byte, min(file.Size(), 512))
	_, _ = file.ReadAt(raw, 0)
	return file, string(raw), nil
}

func (a autoboot) store(usual, tried bootenv.Slot) error {
	file, old, err := a.open()
	if want := autobootText(usual, tried); err == nil && old != want {
		err = blockdev.WriteChecked(file, []byte(want), 0)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", AutobootFile, err)
	}
	return nil
}

// probeLetter is the one-shot mark during a boot that only shows whether the firmware heeds the reboot's argument.
const probeLetter = "?"

// Review tells a firmware that ignores the reboot's argument from a kernel that dies early. Both lead back to
// the active slot's kernel. So once a trial's last try has failed, it asks for a tryboot of that working kernel.
func (a autoboot) Review(state bootenv.State) Review {
	asked := a.get(onceMark)
	review := Review{IsMarked: asked != ""}
	switch {
	case !review.IsMarked || a.wasHeeded() || state.Pending == "":
	case asked == probeLetter:
		review.Failure = bootenv.Cause{
			Code:   "tryboot",
			Reason: "the tryboot flag is ignored, so its kernel never ran: use a kernel and a firmware that have tryboot",
		}
	case asked == string(state.Pending) && state.Tries == 0:
		review.MustReboot = a.store(state.Active, state.Active) == nil && a.set(onceMark, probeLetter) == nil
	}
	return review
}
