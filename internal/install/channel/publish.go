package channel

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/version"
)

// Add lists a bundle, or a delta to a release that is listed, and returns that release.
func (x *Index) Add(channel string, head *manifest.Head, file File) (*Release, error) {
	root := head.Root()
	if root == nil {
		return x.addIncrement(channel, head, file)
	}
	i := slices.IndexFunc(x.Releases, func(r Release) bool {
		return r.Channel == channel && r.Compatible == head.Compatible && version.Compare(r.Version, head.Version) == 0
	})
	switch {
	case i >= 0 && x.Releases[i].ImageHash != head.ImageHash().String():
		return nil, fmt.Errorf("channel %q has another image as version %s: give this one a new version", channel, head.Version)
	case root.Base == nil && head.IsDelta():
		return nil, errors.New("it is a delta from a bundle without a root image, which a channel cannot offer")
	case i < 0 && root.Base != nil:
		return nil, fmt.Errorf("it is a delta to version %s: publish that full bundle on channel %q first", head.Version, channel)
	case i < 0:
		i, x.Releases = len(x.Releases), append(x.Releases, Release{
			Channel: channel, Compatible: head.Compatible, Version: head.Version, ImageHash: head.ImageHash().String(), Rollout: 100,
		})
	}
	r := &x.Releases[i]
	if root.Base == nil {
		r.File = file
		return r, nil
	}
	delta := Delta{FromVersion: root.Base.Version, FromImage: head.BaseHash().String(), File: file}
	r.Deltas = append(slices.DeleteFunc(r.Deltas, func(d Delta) bool { return d.FromImage == delta.FromImage }), delta)
	return r, nil
}

func (x *Index) addIncrement(channel string, head *manifest.Head, file File) (*Release, error) {
	if head.IsDelta() {
		return nil, errors.New("it is a delta without a root image: publish the full bundle, of which devices fetch only what they lack")
	}
	fresh := Release{
		Channel: channel, Compatible: head.Compatible, Version: head.Version, Rollout: 100,
		Components: ComponentsOf(&head.Manifest),
	}
	r := x.List(fresh)
	r.File = file
	return r, nil
}

// ComponentsOf returns the version of each component of a bundle without a root image, and nil for any other.
func ComponentsOf(m *manifest.Manifest) map[string]string {
	if slices.ContainsFunc(m.Payloads, func(p manifest.Payload) bool { return p.To == nil }) {
		return nil
	}
	versions := map[string]string{}
	for _, p := range m.Payloads {
		versions[p.To.Component()] = p.To.Version
	}
	return versions
}

// IsSame reports whether two entries stand for one release, on whichever channels.
func (r Release) IsSame(other Release) bool {
	return r.Compatible == other.Compatible && maps.Equal(r.Components, other.Components) &&
		(len(r.Components) > 0 || version.Compare(r.Version, other.Version) == 0)
}

// List adds an entry, unless its channel has that release already. It returns the entry that is listed.
func (x *Index) List(entry Release) *Release {
	list := &x.Releases
	if len(entry.Components) > 0 {
		list = &x.Increments
	}
	i := slices.IndexFunc(*list, func(r Release) bool { return r.Channel == entry.Channel && r.IsSame(entry) })
	if i < 0 {
		i, *list = len(*list), append(*list, entry)
	}
	return &(*list)[i]
}

// All returns the releases, and then the increments.
func (x Index) All() []Release { return slices.Concat(x.Releases, x.Increments) }

// Join returns an index with the entries of two. Where both have one, the later change wins,
// so that a copy which was never uploaded cannot undo a withdrawal.
func (x Index) Join(other Index) (Index, error) {
	if other.Serial > x.Serial {
		x, other = other, x
	}
	x, other = x.withoutWithdrawn(other), other.withoutWithdrawn(x)
	for _, entry := range other.All() {
		if slices.ContainsFunc(x.Releases, func(r Release) bool { return r.IsSame(entry) && r.ImageHash != entry.ImageHash }) {
			return x, fmt.Errorf("the two indexes have different images as version %s", entry.Version)
		}
		listed := x.List(entry)
		// Without both stamps, as from an earlier twinboot, the lower rollout is the safer.
		isUndecided := entry.Changed == listed.Changed || entry.Changed == 0 || listed.Changed == 0
		if isUndecided && entry.Rollout < listed.Rollout || !isUndecided && entry.Changed > listed.Changed {
			*listed = entry
		}
	}
	return x, nil
}

// withoutWithdrawn returns a copy that no longer offers what another index has since withdrawn from all its channels.
func (x Index) withoutWithdrawn(other Index) Index {
	x.Releases, x.Increments = slices.Clone(x.Releases), slices.Clone(x.Increments)
	for _, list := range [][]Release{x.Releases, x.Increments} {
		for i, r := range list {
			same := slices.DeleteFunc(other.All(), func(o Release) bool { return !o.IsSame(r) })
			isOffered := slices.ContainsFunc(same, func(o Release) bool { return o.Rollout > 0 })
			later := slices.IndexFunc(same, func(o Release) bool { return o.Changed >= r.Changed })
			if !isOffered && later >= 0 {
				list[i].Rollout, list[i].Changed = 0, same[later].Changed
			}
		}
	}
	return x
}

// StampChanges gives the index's serial to each entry that is new, or that had another rollout in before.
func (x *Index) StampChanges(before []Release) {
	for _, list := range [][]Release{x.Releases, x.Increments} {
		for i, r := range list {
			isAsBefore := func(old Release) bool { return old.Channel == r.Channel && old.IsSame(r) && old.Rollout == r.Rollout }
			if !slices.ContainsFunc(before, isAsBefore) {
				list[i].Changed = x.Serial
			}
		}
	}
}

// Title names a release for people: by its version, or an increment by its components, like "app:web 2.3".
func (r Release) Title() string {
	if len(r.Components) == 0 {
		return r.Version
	}
	var names []string
	for _, name := range slices.Sorted(maps.Keys(r.Components)) {
		names = append(names, name+" "+r.Components[name])
	}
	return strings.Join(names, ", ")
}
