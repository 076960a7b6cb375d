package initramfs

import (
	"errors"
	"os"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/bootinfo"
	"github.com/twinboot/twinboot/internal/envpart"
)

func (b *boot) loadState() (err error) {
	if b.conf.IsAdopted() {
		b.prepareAdopted()
	}
	if b.env, err = b.statePlace().Open(os.O_RDWR); err != nil {
		// A write-protected card still boots its confirmed slot.
		if b.env, err = b.statePlace().Open(os.O_RDONLY); err != nil {
			return err
		}
	}
	b.env.Program = "init"
	b.kernel = b.kernelSwitch()
	var warnings []string
	if b.state, warnings, err = b.env.Load(); err != nil {
		return b.rebuildState(err)
	}
	for _, warning := range warnings {
		logf(levelWarning, "%s", warning)
	}
	return nil
}

func (b *boot) statePlace() envpart.Running {
	return envpart.Running{Board: b.conf.Board, Tries: b.conf.Tries, Devices: b.info.Devices, Dir: bootinfo.Dir, DevDir: "/dev"}
}

// store makes next the state, and reports whether it is on the disk too.
func (b *boot) store(next bootenv.State) bool {
	if next.Equal(b.state) {
		return true
	}
	stored, err := b.env.Update(func(old bootenv.State) (bootenv.State, error) {
		if old.Generation > b.state.Generation {
			return old, errors.New("it is newer than the one that could be read before")
		}
		next.Generation = old.Generation
		return next, nil
	})
	if b.state, b.unstored = next, err != nil; b.unstored {
		b.note("cannot store the boot state: %v", err)
		return false
	}
	b.state = stored
	return true
}

func (b *boot) slotDevice(name bootenv.Slot) string {
	return string(b.info.Devices.Partitions().Slot(name))
}
