package channel

import (
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/version"
)

// Add lists a bundle, or a delta to a release that is listed, and returns that release.
func (x *Index) Add(channel string, head *manifest.Head, file File) (*Release, error) {
	root := head.Root()
	i := slices.IndexFunc(x.Releases, func(r Release) bool {
		return r.Channel == channel && r.Compatible == head.Compatible && version.Compare(r.Version, head.Version) == 0
	})
	switch {
	case i >= 0 && x.Releases[i].ImageHash != root.Hash.String():
		return nil, fmt.Errorf("channel %q has another image as version %s: give this one a new version", channel, head.Version)
	case i < 0 && root.Base != nil:
		return nil, fmt.Errorf("it is a delta to version %s: publish that full bundle on channel %q first", head.Version, channel)
	case i < 0:
		i, x.Releases = len(x.Releases), append(x.Releases, Release{
			Channel: channel, Compatible: head.Compatible, Version: head.Version, ImageHash: root.Hash.String(), Rollout: 100,
		})
	}
	r := &x.Releases[i]
	if root.Base == nil {
		r.File = file
		return r, nil
	}
	delta := Delta{FromVersion: root.Base.Version, FromImage: root.Base.Hash.String(), File: file}
	r.Deltas = append(slices.DeleteFunc(r.Deltas, func(d Delta) bool { return d.FromImage == delta.FromImage }), delta)
	return r, nil
}
