package channel

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/component"
	"github.com/twinboot/twinboot/internal/version"
)

// Device is what decides which releases a device takes.
type Device struct {
	Channel, Compatible, MachineID string
	State                          bootenv.State
	Ledger                         component.Ledger
}

// For returns the releases that a device should take, newest first, and then the increments.
func (x Index) For(d Device) []Release {
	current := d.State.Newest()
	releases := slices.DeleteFunc(slices.Clone(x.Releases), func(r Release) bool {
		return !r.isMeantFor(d) || version.Compare(r.Version, current) <= 0 || d.State.HasFailed(r.ImageHash) || !r.reaches(d.MachineID)
	})
	increments := slices.DeleteFunc(slices.Clone(x.Increments), func(r Release) bool {
		return !r.isMeantFor(d) || !r.advances(d.Ledger) || !r.reaches(d.MachineID)
	})
	newestFirst := func(a, b Release) int { return version.Compare(b.Version, a.Version) }
	slices.SortStableFunc(releases, newestFirst)
	slices.SortStableFunc(increments, newestFirst)
	return append(releases, increments...)
}

// advances reports whether an increment has something that the device lacks, and nothing that it would refuse.
func (r Release) advances(ledger component.Ledger) (some bool) {
	for name, offered := range r.Components {
		order := version.Compare(offered, ledger[name].Version)
		if _, failed := ledger[name].Failure(offered); order < 0 || failed {
			return false
		}
		some = some || order > 0 || ledger[name].Lost
	}
	return some
}

// Serves reports whether the index has any release, new or old, on the device's channel and for its kind.
func (x Index) Serves(d Device) bool {
	return slices.ContainsFunc(slices.Concat(x.Releases, x.Increments), func(r Release) bool { return r.isMeantFor(d) })
}

func (r Release) isMeantFor(d Device) bool {
	return r.Channel == d.Channel && (r.Compatible == d.Compatible || r.Compatible == "")
}

// reaches draws anew for each version, so that the same devices are not always first.
// Raising the percentage only adds devices.
func (r Release) reaches(machineID string) bool {
	sum := sha256.Sum256([]byte(machineID + "\x00" + r.Version))
	return int(binary.BigEndian.Uint32(sum[:])%100) < r.Rollout
}

// Ways returns the files that lead to the release, cheapest first.
func (r Release) Ways(state bootenv.State) []File {
	// From the full bundle, a slot that holds the image already needs next to nothing.
	if r.ImageHash != "" && (state.A.Hash == r.ImageHash || state.B.Hash == r.ImageHash) {
		return []File{r.File}
	}
	var ways []File
	for _, delta := range r.Deltas {
		if delta.FromImage == state.Slot(state.Active).Hash && delta.Size < r.Size {
			ways = append(ways, delta.File)
		}
	}
	return append(ways, r.File)
}
