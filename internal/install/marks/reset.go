package marks

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/internal/install/device"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/overlay"
)

// Reset has the next boot destroy all user data, but for the machine id and the
// files that the configuration keeps. It returns their patterns.
func Reset(ctx context.Context, d *device.Device) (keep []string, err error) {
	if d.Env.Notes().DataWasLocked() {
		return nil, fmt.Errorf("%w: /data is locked, so not even the machine id and the files of reset.keep can be kept: "+
			"unlock it first, or run `twinctl reset --even-locked`", bootenv.ErrRefused)
	}
	return ResetEvenLocked(ctx, d)
}

// ResetEvenLocked is Reset for someone who knows that nothing can be kept of an encrypted /data that is locked.
func ResetEvenLocked(ctx context.Context, d *device.Device) (keep []string, err error) {
	defer func() {
		if err != nil {
			d.LogFailure(ctx, audit.Entry{Event: audit.Reset}, err)
		}
	}()
	if d.Baked.Partitions.Data == "" {
		return nil, fmt.Errorf("%w: this board has no data partition, and the one that holds its boot files is never erased", bootenv.ErrRefused)
	}
	if err := d.RunHook(ctx, "before_reset", audit.Entry{}); err != nil {
		return nil, err
	}
	if d.ConfigErr != nil {
		return nil, fmt.Errorf("%w: it is not known which files to keep: %w", bootenv.ErrRefused, d.ConfigErr)
	}
	keep = slices.Compact(slices.Sorted(slices.Values(slices.Concat(d.Baked.Reset.Keep, d.Config.KeptByReset()))))
	_, err = d.Env.Update(func(s bootenv.State) (bootenv.State, error) {
		booted := s.Slot(d.Booted(s))
		if d.IsRunning() {
			// init checks this too, but then nobody is there to be told.
			kept, err := overlay.Gather(overlay.Plan{Slot: d.SlotDir(), Data: "/data", Image: booted.Hash}, keep)
			if (d.Boot.Degraded || d.HasLostData()) && !errors.Is(err, overlay.ErrTooMuchToKeep) {
				err = nil // A reset is how a damaged partition is repaired.
			}
			if err := cmp.Or(err, d.Env.ResetFiles().CheckRoom(asStored(d, kept), keep)); err != nil {
				return s, fmt.Errorf("%w: %w", bootenv.ErrRefused, err)
			}
		}
		return s.RequestReset(keep), nil
	})
	return keep, err
}

// CancelReset calls off a reset that has not begun.
func CancelReset(d *device.Device) error {
	_, err := d.Env.Update(bootenv.State.CancelReset)
	return err
}

// asStored returns something that takes as much room as init will need for the files.
func asStored(d *device.Device, kept overlay.Kept) any {
	if !d.Baked.EncryptsData() {
		return kept
	}
	content, _ := kept.MarshalJSON()
	return unlocking.SealedFiles{Sealed: make([]byte, sha256.Size+len(content)+unlocking.SealOverhead)}
}
