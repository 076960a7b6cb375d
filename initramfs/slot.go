package initramfs

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/devmapper"
	"github.com/twinboot/twinboot/internal/superblock"
	"github.com/twinboot/twinboot/internal/trailer"
)

// A volume is a partition that is mounted read-only, or on its way there.
type volume struct {
	device *blockdev.File
	// node is the device to mount: the partition, or the verity mapping on it.
	node, mountPoint string
	mapping          *devmapper.Device
}

// A slot is the volume of a root, with those of its group.
type slot struct {
	name bootenv.Slot
	volume
	members []*volume
	trailer trailer.Trailer
	// needsKernel is true if it must be entered through its own kernel.
	needsKernel bool
	// head and hash are unset for a confirmed slot whose trailer is damaged, and for one that another updater installed.
	head *manifest.Head
	hash string
	// init is the path of its init program.
	init string
}

// openSlot mounts a slot and checks that it can run. If not, it undoes all that, and says why.
func (b *boot) openSlot(name bootenv.Slot) (*slot, bootenv.Cause) {
	b.supervisor.allow(0)
	s := &slot{name: name, volume: volume{node: b.slotDevice(name), mountPoint: slotMount}}
	for _, step := range []struct {
		code string
		run  func(*slot) error
	}{
		{"damaged", b.identify},
		{"verity", b.mapVerity},
		{"mount", b.mountSlot},
		{"mount", b.mountMembers},
		{"init", func(s *slot) (err error) {
			s.init, err = initCheck{root: slotMount, readAll: b.conf.Verity}.find(b.cmdline)
			return err
		}},
		{"kernel", b.checkKernel},
	} {
		if err := recovering(func() error { return step.run(s) }); err != nil {
			cause := bootenv.Cause{Code: step.code, Reason: oneLine(err.Error())}
			if slices.ContainsFunc(s.mappings(), isCorrupt) {
				cause = bootenv.Cause{Code: "verity", Reason: "dm-verity found a block that differs from the signed image: " + cause.Reason}
			}
			s.close()
			return nil, cause
		}
	}
	return s, bootenv.Cause{}
}

func (s *slot) volumes() []*volume { return append([]*volume{&s.volume}, s.members...) }

func (s *slot) mappings() (mappings []*devmapper.Device) {
	for _, v := range s.volumes() {
		if v.mapping != nil {
			mappings = append(mappings, v.mapping)
		}
	}
	return mappings
}

// close leaves the slot ready for an install.
func (s *slot) close() {
	for _, v := range s.volumes() {
		_ = unix.Unmount(v.mountPoint, 0)
		if v.mapping != nil {
			_ = v.mapping.Remove()
			_ = v.mapping.Control.Close()
		}
		if v.device != nil {
			_ = v.setReadOnly(0)
			_ = v.device.Close()
		}
	}
}

func (v *volume) setReadOnly(on int) error {
	return unix.IoctlSetPointerInt(int(v.device.OS().Fd()), unix.BLKROSET, on)
}

// identify checks that the slot holds what the state says. If the newer copy of
// the state has rotted, the older one may not know of an install that began since.
func (b *boot) identify(s *slot) (err error) {
	if s.device, err = blockdev.Open(s.node, os.O_RDONLY); err != nil {
		return err
	}
	known := b.state.Slot(s.name)
	t, err := trailer.Read(b.env.WithTrailer(s.name, s.device))
	switch {
	case b.conf.IsAdopted() && known.Hash == "" && (err != nil || t.Head != nil):
		return nil // Another updater has installed it, so any trailer is an older image's.
	case err != nil && s.name == b.state.Active && known.Status == bootenv.Good:
		b.note("slot %s: %v", s.name, err)
		return nil
	case err != nil:
		return err
	}
	if s.head, err = t.Manifest(); err != nil {
		return err
	}
	if s.hash = t.Image(s.head).Hash; known.Hash != "" && known.Hash != s.hash && s.name != b.state.Active {
		return errors.New("it holds another image than the one that was installed")
	}
	return nil
}

func (b *boot) mountSlot(s *slot) error {
	super, err := superblock.Read(s.device)
	switch {
	case err != nil:
		return err
	case super.Type == "":
		return errors.New("it holds no ext4, squashfs or erofs")
	case super.Size > s.device.Size() || s.head != nil && super.Size > s.head.Root().Size:
		return fmt.Errorf("its %s is truncated", super.Type)
	}
	if err := b.modules.load(super.Type); err != nil {
		return err
	}
	// Even a read-only mount may write, to replay a journal or to note an error.
	if err := s.setReadOnly(1); err != nil {
		return fmt.Errorf("make it read-only: %w", err)
	}
	options := ""
	if super.Type == superblock.Ext4 && super.HasJournal {
		options = "noload"
	}
	return mountAt(s.node, slotMount, super.Type, options, unix.MS_RDONLY)
}

// checkKernel prepares the slot's own kernel, or checks its modules against the running
// one. An install into a card in a reader may not have known that.
func (b *boot) checkKernel(s *slot) (err error) {
	if b.kernel != nil {
		s.needsKernel, err = b.kernel.prepare(s)
		return err
	}
	if s.name != b.state.Pending || s.head == nil {
		return nil
	}
	return s.head.Root().Contents.CheckModules(kernelRelease())
}
