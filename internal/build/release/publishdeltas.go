package release

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/install/channel"
)

// missingDeltas returns the delta bases of a release that the channel does not serve yet.
// A device finds its delta by its image, so releases with the same image share one.
func (p *publisher) missingDeltas(to channel.Release, count int) (missing history) {
	if to.ImageHash == "" {
		return nil // An increment has no root, and gets no deltas.
	}
	var releases []pastRelease
	served := map[string]bool{to.ImageHash: true}
	for _, r := range p.index.Releases {
		if r.Channel != to.Channel || r.Compatible != to.Compatible {
			continue
		}
		releases = append(releases, pastRelease{version: r.Version, path: p.store.path(r.File), imageHash: r.ImageHash})
		if version.Compare(r.Version, to.Version) == 0 {
			for _, delta := range r.Deltas {
				served[delta.FromImage] = true
			}
		}
	}
	for _, base := range newHistory(releases).deltaBases(to.Version, count) {
		if !served[base.imageHash] {
			served[base.imageHash] = true
			missing = append(missing, base)
		}
	}
	return missing
}

func (p *publisher) addDeltas(to channel.Release, count int) error {
	target := p.store.path(to.File)
	for _, from := range p.missingDeltas(to, count) {
		// Strux's format has no deltas.
		if filepath.Ext(from.path) != bundleExtension || filepath.Ext(target) != bundleExtension {
			continue
		}
		if _, err := os.Stat(from.path); errors.Is(err, fs.ErrNotExist) {
			p.Warn(fmt.Errorf("no delta is made from %s, since %s is not there", from.version, from.path))
			continue
		}
		size, err := p.addDelta(from.path, target)
		if err != nil {
			return fmt.Errorf("the delta from %s to %s: %w", from.version, to.Version, err)
		}
		p.note("published a delta from %s to %s (%s)", from.version, to.Version, text.Size(size))
	}
	return nil
}

func (p *publisher) addDelta(from, to string) (size int64, _ error) {
	if err := p.loadRecipients(); err != nil {
		return 0, err
	}
	p.tempDir = p.staging
	path := p.temp("delta" + bundleExtension)
	if err := p.writeDelta(path, from, to, p.trusted.Set); err != nil {
		return 0, err
	}
	p.flushWarnings()
	release, err := p.add(path)
	if err != nil {
		return 0, err
	}
	return release.Deltas[len(release.Deltas)-1].Size, nil
}
