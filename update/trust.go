package update

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/keys"
	"github.com/twinboot/twinboot/internal/trailer"
)

// readTrailer returns a blank trailer for one that cannot be read, because
// installing is how such a device gets repaired.
func (d *Device) readTrailer(slot bootenv.Slot) trailer.Trailer {
	device, release, err := d.openSlot(slot, os.O_RDONLY)
	if err != nil {
		return trailer.Trailer{}
	}
	defer release()
	t, _ := trailer.Read(device)
	return t
}

// trustedKeys returns the keys in force, and the signed changes that lead to them.
func (d *Device) trustedKeys(state bootenv.State) (keys.Set, trailer.Chain, error) {
	if d.baked.Keys.IsEmpty() {
		return nil, nil, errors.New("no keys to trust: give the device's twinboot.toml with --config")
	}
	booted := d.booted(state)
	chain, other := d.readTrailer(booted).Lineage(), d.readTrailer(booted.Other())
	later := other.Chain
	if state.Slot(booted.Other()).Confirmed {
		later = other.Lineage()
	}
	switch {
	case len(later) > len(chain):
		// Going back to an older slot does not bring its retired keys back.
		return later.Follow(d.baked.Keys.Set), later, nil
	case d.config.SetsKeys:
		return d.config.Keys.Set, chain, nil
	}
	return chain.Follow(d.baked.Keys.Set), chain, nil
}

// checkCanUpdate keeps a trial from being confirmed if it could take no further update.
func (d *Device) checkCanUpdate(booted bootenv.Slot) error {
	_, err := d.struxSystem(booted)
	if err = cmp.Or(d.configErr, err); err == nil && !d.slotKeys.IsEmpty() {
		// A Strux bundle has no place for them.
		t := d.readTrailer(booted)
		if head, _ := t.Manifest(); head != nil && t.StruxHash == "" && !d.slotKeys.Equal(head.Keys) {
			err = fmt.Errorf("%s lists keys that the bundle's manifest does not, so a later image could undo the change", config.Path)
		}
	}
	// Where /data is out of reach, so may the key be, through no fault of the image.
	if err == nil && d.readTrailer(booted).NeedsIdentity && !d.boot.Degraded {
		if _, err = d.identities(""); d.config.Identity == "" {
			err = errors.New("it came encrypted, and its configuration has no identity")
		}
	}
	if err != nil {
		return fmt.Errorf("%w: this image could not be updated again, so it stays on trial: %w", bootenv.ErrRefused, err)
	}
	return nil
}
