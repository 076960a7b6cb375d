package initramfs

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/bootinfo"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/modplan"
	"github.com/twinboot/twinboot/internal/superblock"
	"github.com/twinboot/twinboot/internal/trailer"
	"github.com/twinboot/twinboot/internal/version"
)

const (
	stateMount = bootinfo.Dir + "/" + bootinfo.StateDir
	// struxMount is where Strux's applications expect the FAT partition.
	struxMount = "/strux-data"
)

// prepareAdopted makes the state of an adopted board reachable. Whatever fails here shows when that is read.
func (b *boot) prepareAdopted() {
	_ = os.MkdirAll(bootinfo.Dir, 0o755)
	_ = os.WriteFile(filepath.Join(bootinfo.Dir, bootinfo.LockFile), nil, 0o600)
	if node := b.info.Devices.Env; node != "" {
		err := b.mountAny(node, stateMount, unix.MS_NOATIME|unix.MS_NOSUID|unix.MS_NODEV)
		if err != nil {
			err = b.mountAny(node, stateMount, unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV)
		}
		if err != nil {
			b.note("the state partition: %v", err)
			_ = os.Remove(stateMount)
		}
	}
}

// mountAny mounts a partition that holds what a slot may hold, or else FAT.
func (b *boot) mountAny(node, target string, flags uintptr) error {
	device, err := blockdev.Open(node, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer device.Close()
	super, err := superblock.Read(device)
	if err != nil {
		return err
	}
	if super.Type == "" {
		_ = b.modules.load(modplan.FAT()...)
		return mountAt(node, target, "vfat", "", flags)
	}
	if err := b.modules.load(super.Type); err != nil {
		return err
	}
	options := ""
	if super.HasJournal && flags&unix.MS_RDONLY != 0 {
		options = "noload"
	}
	return mountAt(node, target, super.Type, options, flags)
}

// loaderChoice returns the slot that the board's own bootloader has chosen and counted, if it has.
func (b *boot) loaderChoice() (bootenv.Slot, bool) {
	if name, _ := b.cmdline.value(b.conf.SlotWord()); b.conf.SlotWord() != "" && bootenv.Slot(strings.ToUpper(name)).Valid() {
		return bootenv.Slot(strings.ToUpper(name)), true
	}
	if b.state.Counted() {
		return b.state.Pending, true
	}
	return "", false
}

// A finding is what a slot seems to hold, without being verified.
type finding struct {
	// image is known if twinboot installed it. If another updater did, it is foreign.
	image   bootenv.Image
	floor   string
	foreign bool
}

func (b *boot) survey(name bootenv.Slot) finding {
	partition, err := blockdev.Open(b.slotDevice(name), os.O_RDONLY)
	if err != nil {
		return finding{}
	}
	defer partition.Close()
	t, err := trailer.Read(b.env.WithTrailer(name, partition))
	if head, err := t.Manifest(); err == nil {
		return finding{image: t.Image(head), floor: t.Floor}
	}
	super, _ := superblock.Read(partition)
	return finding{foreign: err != nil && super.Type != ""}
}

// adopted returns the state, and if twinboot has never stored one, adds what the slots tell.
func (b *boot) adopted(chosen bootenv.Slot) bootenv.State {
	s := b.state
	if s.Generation > 0 || !b.conf.IsAdopted() {
		return s
	}
	for name, slot := range map[bootenv.Slot]*bootenv.SlotState{bootenv.A: &s.A, bootenv.B: &s.B} {
		switch found := b.survey(name); {
		case slot.Status == bootenv.Empty:
		case found != finding{}:
			slot.Image, s.Floor = found.image, version.Max(s.Floor, found.floor)
		case name != s.Active && name != s.Pending:
			*slot = bootenv.SlotState{Status: bootenv.Empty}
		}
	}
	// RAUC's variables do not tell a trial from a confirmed slot. Taking the image that
	// brings twinboot for confirmed would refill its count, and so end its way back.
	if spare, ok := s.Spare(); ok && b.conf.Contract == config.ContractRAUC && chosen == s.Active && s.Pending == "" {
		s.Active = spare
		if armed, err := s.Arm(chosen, b.conf.Tries-1); err == nil {
			return armed
		}
		s.Active = chosen
	}
	return s
}

// furnishAdopted gives an adopted board what it has in other places than twinboot's own layout.
func (b *boot) furnishAdopted() {
	records := bootinfo.Dir
	if b.info.HasData {
		records = filepath.Join(dataMount, bootinfo.DataDir)
	}
	b.env.KeepRecordsIn(records)
	if b.conf.Contract == config.ContractStrux {
		b.showInRoot(stateMount, struxMount)
	}
}
