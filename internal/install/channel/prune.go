package channel

import (
	"slices"

	"github.com/twinboot/twinboot/internal/base/version"
)

// Prune leaves the newest releases of a channel, so many for each kind of device, and returns the files that nothing names any more.
// Those that reach only some devices do not count. It spares a release whose keys differ from the last one's, which a device may have to pass through.
// It spares a withdrawn one too, which an old copy of the index would otherwise offer again.
func (x *Index) Prune(channel string, keep int, keysOf func(Release) string) (unused []File) {
	before, all := x.files(), slices.Clone(x.Releases)
	slices.SortStableFunc(all, func(a, b Release) int { return version.Compare(a.Version, b.Version) })
	lastKeys := map[string]string{}
	for i, r := range all {
		if r.Channel != channel {
			continue
		}
		isSame := func(other Release) bool { return other.Channel == channel && other.Compatible == r.Compatible }
		newer := slices.DeleteFunc(slices.Clone(all[i+1:]), func(other Release) bool { return !isSame(other) || other.Rollout < 100 })
		if keys := keysOf(r); keys != "" && keys != lastKeys[r.Compatible] {
			lastKeys[r.Compatible] = keys
		} else if len(newer) >= keep && r.Rollout > 0 {
			x.Releases = slices.DeleteFunc(x.Releases, func(other Release) bool { return isSame(other) && other.Version == r.Version })
		}
	}
	after := x.files()
	return slices.DeleteFunc(before, func(f File) bool {
		return slices.ContainsFunc(after, func(used File) bool { return used.URL == f.URL })
	})
}

func (x Index) files() (files []File) {
	for _, r := range x.All() {
		files = append(files, r.File)
		for _, delta := range r.Deltas {
			files = append(files, delta.File)
		}
	}
	return files
}
