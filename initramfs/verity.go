package initramfs

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/boot/chooser"
	"github.com/twinboot/twinboot/internal/state/envpart"
	"github.com/twinboot/twinboot/internal/storage/devmapper"
)

const (
	// startsFile, on the data partition, has a byte for each boot that has not lasted settledAfter.
	startsFile   = "twinboot/starts"
	settledAfter = 2 * time.Minute
	// suspectStarts short boots in a row get the slot verified whole.
	suspectStarts = 2
)

// mapVerity puts dm-verity between the slot and its file system.
func (m *machine) mapVerity(s *slot) error {
	if !m.Config.Verity {
		return nil
	}
	return m.mapImage(&s.volume, "twinboot-root", s.Head.Root())
}

func (m *machine) mapImage(v *volume, name string, image *manifest.Payload) error {
	_ = m.modules.load(m.modules.plan.Hashers...)
	if err := m.modules.load("dm_verity"); err != nil {
		return err
	}
	control, err := os.OpenFile(devmapper.ControlPath, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	v.mapping = &devmapper.Device{Control: control, Name: name}
	blocks := verity.Blocks(image.Size)
	// Format, data and hash device, their block sizes, data blocks, the tree's first block, hash, root, salt.
	table := fmt.Sprintf("1 %[1]s %[1]s %[2]d %[2]d %[3]d %[3]d sha256 %[4]s -", v.node, verity.BlockSize, blocks, image.Hash)
	v.node, err = v.mapping.Create(blocks*verity.BlockSize, "verity", table)
	return err
}

func isCorrupt(mapping *devmapper.Device) bool {
	status, err := mapping.Status()
	return err == nil && strings.HasPrefix(status, "C")
}

// condemn records corruption in a slot that is past the choice, and reports whether the next boot leaves it.
func condemn(env *envpart.Env, slot bootenv.Slot, reason string) (leave bool, err error) {
	state, err := env.Update(func(s bootenv.State) (bootenv.State, error) {
		return s.Abandon(slot, bootenv.Cause{Code: "verity", Reason: reason}), nil
	})
	return err == nil && state.Active != slot, err
}

// countsShortBoots is true if something can be done about a slot that turns out to be corrupt.
func (m *machine) countsShortBoots(s *slot) bool {
	return s.mapping != nil || m.Config.Recovery && s.Head != nil
}

// checkAfterShortBoots catches corruption that kills PID 1, and with it the kernel,
// before the guard can record anything. It fails if the next boot will leave the slot, or a recovery could.
func (b *boot) checkAfterShortBoots(s *slot) error {
	if !b.countsShortBoots(s) || b.isTrial(s) {
		return nil
	}
	marker := filepath.Join(dataMount, startsFile)
	starts, _ := os.ReadFile(marker)
	suspect := len(starts) >= suspectStarts
	if suspect {
		starts = nil
	}
	isCounted := b.info.HasData && atomicfile.Write(marker, 0o600, append(starts, '.')) == nil
	if !isCounted {
		// Each boot of a verified root is suspect then.
		suspect = s.mapping != nil
	}
	if !suspect {
		return nil
	}
	logf(levelNotice, "verifying all of slot %s, since recent boots may have been cut short", s.Name)
	err := b.chooser.Verify(s.Slot)
	if err == nil {
		return nil
	}
	if err := b.leaveCorrupt(s, err); err != nil {
		return err
	}
	// The count has started again, so the next boot runs the slot, whose fault may be harmless.
	if b.Config.Recovery && isCounted {
		return fmt.Errorf("%w: slot %s is corrupt: %w", chooser.ErrNoSlot, s.Name, err)
	}
	b.Note("slot %s is corrupt, and runs on because no confirmed slot can take its place: %v", s.Name, err)
	return nil
}

// leaveCorrupt fails if the next boot will take the other slot.
func (b *boot) leaveCorrupt(s *slot, fault error) error {
	// After a new trial has failed, this slot gets its turn again, since its fault may be harmless.
	if b.chooser.IsOnRecord(s.Name, "verity") {
		if err := b.chooser.TryLastResort(); err != nil {
			return err
		}
	}
	if leave, _ := condemn(b.Env, s.Name, fault.Error()); leave {
		return fmt.Errorf("slot %s is corrupt: %w", s.Name, fault)
	}
	return nil
}
