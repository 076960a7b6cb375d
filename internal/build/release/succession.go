package release

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/install/fetch"
)

// findHistory gathers every earlier release: in Out, in the published folder, and through Previous.
func (b *builder) findHistory() error {
	inOut, err := b.folderHistory(b.Out, b.bundleName())
	if err != nil {
		return err
	}
	var files, channels, versions []string
	for _, name := range b.Previous {
		switch info, err := os.Stat(name); {
		case fetch.IsURL(name) || exists(store{name}.indexPath()):
			channels = append(channels, name)
		case err == nil && info.IsDir():
			more, err := b.folderHistory(name, "")
			if err != nil {
				return err
			}
			inOut = inOut.with(more)
		case err != nil && version.Check(name) == nil && filepath.Ext(name) != bundleExtension:
			versions = append(versions, name)
		default:
			files = append(files, name)
		}
	}
	if b.named, err = namedHistory(files); err != nil {
		return err
	}
	b.indexSigners = slices.Concat(inOut.signers(), b.named.signers())
	if b.Publish != "" {
		channels = append([]string{b.Publish}, channels...)
	}
	for _, name := range channels {
		if err := b.readChannel(name); err != nil {
			return err
		}
	}
	b.past = b.past.with(b.named).with(inOut)
	for _, name := range versions {
		i := b.past.find(name)
		if i < 0 {
			return option.Errorf("%s %s is no file, and no release that the build can find", option.Name("previous"), name)
		}
		b.named = b.named.with(b.past[i : i+1])
	}
	return nil
}

// readChannel adds the releases of a channel, in a folder or at a URL, to the history.
func (b *builder) readChannel(name string) (err error) {
	trusted, from := slices.Concat(b.trusted.Set, b.indexSigners), source{store: store{name}}
	if fetch.IsURL(name) {
		from.server, from.index, err = openServer(b.ctx, name, b.device, trusted)
	} else {
		from.index, err = from.store.readIndex(trusted)
	}
	switch {
	case errors.Is(err, channel.ErrUnsigned):
		return option.Errorf("%w: list the key that signed it in %s, or its public key in %s",
			err, option.Name("also-sign"), option.Name("trust"))
	case err != nil:
		return err
	case from.server != nil && from.index.Serial == 0:
		b.Say("there is no index at %s yet", from.server)
	}
	if name != b.Publish {
		b.sources = append(b.sources, from)
	}
	b.listed = append(b.listed, from.index.All()...)
	b.past = b.past.with(indexHistory(from.index, b.Compatible, func(r *pastRelease) {
		r.server = from.server
		if r.server == nil {
			r.head = from.store.head(r.file)
		}
		if r.head != nil {
			r.path = from.store.path(r.file)
		}
	}))
	return nil
}

// readHeads asks the servers for what the checks need to know of the releases that only they have.
func (b *builder) readHeads() (err error) {
	for i := range b.past {
		if r := &b.past[i]; r.head == nil && r.server != nil {
			if r.head, err = r.server.head(b.ctx, r.file); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkVersionIsNew keeps one version from standing for two images.
func (b *builder) checkVersionIsNew() error {
	if err := b.checkUnpublished(b.listed); err != nil {
		return err
	}
	path := filepath.Join(b.Out, b.bundleName())
	if !exists(path) {
		return nil
	}
	if there, err := namedHistory([]string{path}); err == nil && !b.isForSameDevices(&there[0].head.Manifest) {
		return option.Errorf("%s is for other devices: give each kind its own %s", path, option.Name("out"))
	}
	if !b.Replace {
		return option.Errorf("%s has version %s already: raise the version, or if no device has that, add %s",
			b.Out, b.entry().Title(), option.Name("replace"))
	}
	return nil
}

func (b *builder) checkUnpublished(listed []channel.Release) error {
	if i := slices.IndexFunc(listed, b.entry().IsSame); i >= 0 {
		return fmt.Errorf("version %s has been published on %s, so devices may have it: raise the version",
			b.entry().Title(), listed[i].Channel)
	}
	return nil
}

// choosePredecessors decides which releases this one follows, and which of those get a delta.
func (b *builder) choosePredecessors() error {
	isOlder := func(r pastRelease) bool { return version.Compare(r.version, b.Version) < 0 }
	switch {
	case len(b.named) > 0:
		// Named releases may be of an older branch than the newest.
		isOnBranch := func(r pastRelease) bool { return version.Compare(r.version, b.named[0].version) <= 0 }
		b.line = b.past.where(isOnBranch)
		b.bases = b.line.where(func(r pastRelease) bool { return b.named.find(r.version) >= 0 && isOlder(r) })
	case len(b.past) > 0 && !isOlder(b.past[0]) && !b.Dev:
		return option.Errorf("version %s is not newer than %s, so devices with that would refuse it: raise the version, "+
			"or for a fix to an older release, name that with %s", b.Version, b.past[0].version, option.Name("previous"))
	default:
		b.line = b.past.where(isOlder)
		b.bases = b.line.deltaBases(b.Version, b.Deltas)
		if b.Deltas > 0 {
			// Many builds for a test channel must not cost the other channels their delta.
			b.bases = b.bases.with(b.line.where(func(r pastRelease) bool { return r.isCurrent }))
		}
	}
	if b.isSignedElsewhere || b.Dev {
		return nil
	}
	return b.checkSigners(b.line.where(func(r pastRelease) bool { return r.head != nil }))
}

// fetchPredecessors gets the bundles that the release is built upon, and does without those that cannot be read.
func (b *builder) fetchPredecessors() error {
	if len(b.past) == 0 && !b.Dev {
		b.Say("found no earlier release, so this starts a new history")
	}
	if len(b.line) == 0 {
		return nil
	}
	var usable history
	for _, r := range slices.Clone(b.line[:1]).with(b.bases) {
		if r.path == "" && r.head != nil {
			r.path = b.temp("previous-" + strconv.Itoa(len(usable)) + bundleExtension)
			b.Say("fetching %s from %s", r.version, r.server)
			if err := r.server.download(b.ctx, r.file, r.path); err != nil {
				return err
			}
		}
		if obstacle := b.whyUnusable(r); obstacle != nil {
			b.warnings = append(b.warnings, option.Errorf("devices with %s get no delta, and may download much of this "+
				"release: %v", r.version, obstacle))
			continue
		}
		usable = append(usable, r)
	}
	if len(usable) > 0 {
		b.previous = usable[0]
	}
	b.bases = usable.where(func(r pastRelease) bool { return b.bases.find(r.version) >= 0 })
	return nil
}

func (b *builder) whyUnusable(r pastRelease) error {
	if r.head == nil {
		return option.Errorf("its bundle is not here: give the channel's URL as %s", option.Name("previous"))
	}
	if r.head.Encryption == nil {
		return nil
	}
	old, err := openFullBundle(r.path, nil, b.Identity)
	if err != nil {
		return option.Errorf("its bundle is encrypted: name a key that opens it with %s", option.Name("identity"))
	}
	old.close()
	return nil
}
