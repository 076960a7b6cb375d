package channel

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/install/component"
)

// Device is what decides which releases a device takes.
type Device struct {
	Channel, Compatible, MachineID string
	State                          bootenv.State
	// Newest is the version that a release must be above.
	Newest string
	Ledger component.Ledger
}

// MostFailures is how many releases may have failed before a device stops going down the list.
// It forgets failures in the end, and would then go round a long list for ever.
const MostFailures = 5

// For returns the releases that a device should take, newest first, and then the increments. remark, if set, says why it leaves some out.
func (x Index) For(d Device) (take []Release, remark string) {
	running := d.State.Slot(d.State.Active).Version
	pick := func(all []Release, isNew, hasFailed func(Release) bool) {
		var failed []Release
		for _, r := range slices.SortedStableFunc(slices.Values(all), func(a, b Release) int { return version.Compare(b.Version, a.Version) }) {
			switch failures := len(slices.DeleteFunc(slices.Clone(failed), r.isUnrelatedTo)); {
			case !r.isMeantFor(d) || !r.reaches(d.MachineID):
			case hasFailed(r):
				failed = append(failed, r)
			case !isNew(r):
			case failures >= MostFailures:
				remark = cmp.Or(remark, fmt.Sprintf("version %s is not tried, because %d newer ones have failed", r.Title(), failures))
			default:
				take = append(take, r)
			}
		}
	}
	pick(x.Releases, func(r Release) bool {
		isNew := version.Compare(r.Version, d.Newest) > 0
		if !isNew && remark == "" && d.State.Pending == "" && version.Compare(r.Version, running) > 0 {
			remark = fmt.Sprintf("version %s is not installed, because the other slot holds %s: `twinctl mark-bad other` gives that up", r.Version, d.Newest)
		}
		return isNew
	}, func(r Release) bool { return d.State.HasFailed(r.ImageHash) })
	pick(x.Increments, func(r Release) bool { return r.advances(d.Ledger) }, func(r Release) bool { return r.hasFailed(d.Ledger) })
	if len(take) > 0 {
		remark = ""
	}
	return take, remark
}

// isUnrelatedTo is true of two increments that have no component in common.
func (r Release) isUnrelatedTo(other Release) bool {
	for name := range r.Components {
		if other.Components[name] != "" {
			return false
		}
	}
	return len(r.Components) > 0
}

func (r Release) hasFailed(ledger component.Ledger) bool {
	for name, offered := range r.Components {
		if _, failed := ledger[name].Failure(offered); failed {
			return true
		}
	}
	return false
}

// advances reports whether an increment has something that the device lacks, and nothing older.
func (r Release) advances(ledger component.Ledger) (some bool) {
	for name, offered := range r.Components {
		order := version.Compare(offered, ledger[name].Version)
		if order < 0 {
			return false
		}
		some = some || order > 0 || ledger[name].Lost
	}
	return some
}

// Serves reports whether the index has any release, new or old, on the device's channel and for its kind.
func (x Index) Serves(d Device) bool {
	return slices.ContainsFunc(x.All(), func(r Release) bool { return r.isMeantFor(d) })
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
