package release

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/signkey"
	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/install/fetch"
)

var errNoDisk = errors.New("an adopted board keeps its own disk, so there is none to boot in QEMU: " +
	"test on the board, with `twinboot test --device`")

// packBundle writes the bundle and its attachments. It sets Bundle to one that the later steps can read.
func (b *builder) packBundle() (err error) {
	b.Bundle = b.temp(b.bundleName())
	if b.content.Release.Attachments, err = b.attach(b.Bundle); err != nil {
		return err
	}
	for _, a := range b.content.Release.Attachments {
		b.otherFiles = append(b.otherFiles, AttachmentPath(b.bundleName(), a))
	}
	if err := b.writeBundle(b.Bundle, b.content, b.device); err != nil || len(b.recipients) == 0 || b.Root == "" {
		return err
	}
	// The disk and the deltas are made from a clear twin, so that a build needs no key of a device.
	twin := b.packing(b.content)
	twin.Recipients, twin.Quick = nil, true
	b.Bundle = b.temp("clear" + bundleExtension)
	return atomicfile.Create(b.Bundle, 0o600, func(f *os.File) error { return bundle.Write(b.ctx, f, twin) })
}

// packForStrux writes the root again for devices that still run Strux's own client.
func (b *builder) packForStrux() error {
	if b.StruxKey == "" {
		return nil
	}
	if len(b.recipients) > 0 || len(b.content.More) > 0 {
		return fmt.Errorf("a Strux bundle has only a root, in the clear: take strux_key out of %s", b.ConfigFile)
	}
	key, err := signkey.LoadRSA(b.StruxKey)
	if err != nil {
		return err
	}
	name := b.Version + ".struxb"
	b.otherFiles = append(b.otherFiles, name)
	return b.writeStrux(b.temp(name), key, b.content)
}

// makesDisk is false for a throwaway key too, since a device would not trust its own first release.
func (b *builder) makesDisk() bool { return !b.device.SharesEnvironment() && !b.isSignedElsewhere }

func (b *builder) makeDisk() error {
	if !b.makesDisk() {
		return nil
	}
	name := b.Version + diskExtension
	if err := b.writeDisk(b.temp(name), name+": "); err != nil {
		return err
	}
	b.otherFiles = append(b.otherFiles, name)
	for _, extension := range besideDisk {
		if exists(b.temp(name + extension)) {
			b.otherFiles = append(b.otherFiles, name+extension)
		}
	}
	return nil
}

func (b *builder) makeDeltas() error {
	for _, base := range b.bases {
		name := b.deltaName(base.version)
		if err := b.writeDelta(b.temp(name), base.path, b.Bundle, nil); err != nil {
			return err
		}
		b.deltaFiles = append(b.deltaFiles, name)
	}
	return nil
}

// release delivers the outputs, and publishes them. If either fails, neither happens.
func (b *builder) release() error {
	// The bundle is last, since the next build takes a bundle for the sign of a whole release.
	outputs := slices.Concat(b.otherFiles, b.deltaFiles, []string{b.bundleName()})
	deliver := func() error { return inOrder(b.removeReplaced, func() error { return b.deliver(outputs) }) }
	if b.isSignedElsewhere {
		b.warn(fmt.Sprintf("devices do not trust %s, so the release has no disk yet: sign its bundles with `twinboot sign`, "+
			"and build again with %s as the root", b.signerName(), filepath.Join(b.Out, b.bundleName())))
	}
	if !b.publishes() {
		return inOrder(func() error { return b.uninterrupted(deliver) }, func() error { return b.copyOut(outputs) })
	}
	// A channel takes a delta only to a release that it has, so the bundle goes first.
	paths := []string{b.temp(b.bundleName())}
	for _, name := range slices.Backward(b.deltaFiles) {
		paths = append(paths, b.temp(name))
	}
	err := b.changeIndex(func(p *publisher) error {
		if err := p.checkReaders(); err != nil {
			return err
		}
		// Another build may have been quicker.
		if err := b.checkUnpublished(p.index.All()); err != nil {
			return err
		}
		return p.addAll(paths, 0)
	}, deliver)
	if err != nil {
		return err
	}
	return b.copyOut(outputs)
}

func (b *builder) releaseDisk() error {
	if err := b.uninterrupted(func() error { return b.deliver(b.otherFiles) }); err != nil {
		return err
	}
	return b.copyOut(b.otherFiles)
}

// changeIndex is a publisher's change, with the project's keys and servers.
func (b *builder) changeIndex(edit func(*publisher) error, deliver func() error) error {
	p, err := b.newPublisher()
	if err != nil {
		return err
	}
	p.trusted, p.indexSigners, p.sources = b.trusted, b.indexSigners, b.sources
	return p.change(func() error {
		if err := b.checkChannelName(p.index); err != nil {
			return err
		}
		address := b.device.Channel.URL
		wasAsked := func(s source) bool { return s.server != nil && s.server.String() == fetch.Redact(address) }
		mayDropReleases := p.index.Serial == 0 && address != "" && !slices.ContainsFunc(b.sources, wasAsked)
		err := edit(p)
		if mayDropReleases {
			p.note("%s starts a new history: if %s has releases, do not upload it before "+
				"`twinboot promote --version %s --channel %s --previous %[2]s` has added those",
				p.store.indexPath(), fetch.Redact(address), b.Version, b.Channel)
		}
		return err
	}, deliver)
}

// checkChannelName refuses a slip that would make a channel which no device polls.
func (b *builder) checkChannelName(index channel.Index) error {
	names := []string{b.device.Channel.Name}
	for _, r := range index.All() {
		names = append(names, r.Channel)
	}
	i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, b.Channel) })
	if i >= 0 && !slices.Contains(names, b.Channel) {
		return option.Misusef("there is no channel %q, and devices tell the case: did you mean %q?", b.Channel, names[i])
	}
	return nil
}

// deltasIn returns the paths of the deltas to this version that a folder has.
func (b *builder) deltasIn(dir string) (paths []string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if !strings.HasSuffix(path, b.deltaName("")) {
			continue
		}
		if found, err := namedHistory([]string{path}); err == nil && found[0].head.IsDelta() && found[0].version == b.Version {
			paths = append(paths, path)
		}
	}
	return paths
}

// removeReplaced removes an earlier build of this version, so that none of its files passes for one of this build's.
func (b *builder) removeReplaced() error {
	bundle := filepath.Join(b.Out, b.bundleName())
	paths := []string{bundle}
	if replaced, err := namedHistory(paths); err == nil {
		for _, a := range replaced[0].head.Attachments {
			paths = append(paths, AttachmentPath(bundle, a))
		}
	}
	extensions := []string{diskExtension, installerISO, installerCard, ".initramfs", ".struxb"}
	for _, extension := range besideDisk {
		extensions = append(extensions, diskExtension+extension)
	}
	for _, extension := range extensions {
		if exists(bundle) && b.Root != "" {
			paths = append(paths, filepath.Join(b.Out, b.Version+extension))
		}
	}
	for _, path := range append(paths, b.deltasIn(b.Out)...) {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (b *builder) deliver(names []string) error {
	b.flushWarnings()
	for _, name := range names {
		path := filepath.Join(b.Out, name)
		if err := os.Rename(b.temp(name), path); err != nil {
			return err
		}
		if err := b.report(path); err != nil {
			return err
		}
	}
	return atomicfile.SyncDir(b.Out)
}

// copyOut gives a build system copies, which it may change or delete without harm to the history.
func (b *builder) copyOut(names []string) error {
	if b.CopyTo == "" || isSameFile(b.CopyTo, b.Out) {
		return nil
	}
	if err := b.lockFolder(b.CopyTo); err != nil {
		return err
	}
	staging, err := b.newTempDir(b.CopyTo)
	for i := 0; i < len(names) && err == nil; i++ {
		source, staged := filepath.Join(b.Out, names[i]), filepath.Join(staging, names[i])
		err = atomicfile.Create(staged, 0o644, func(f *os.File) error {
			_, err := atomicfile.CopySparse(f, source)
			return err
		})
		err = cmp.Or(err, os.Rename(staged, filepath.Join(b.CopyTo, names[i])))
	}
	if err != nil {
		return fmt.Errorf("the release is in %s, but its copy has failed: %w", b.Out, err)
	}
	b.Say("copied those to %s", b.CopyTo)
	return nil
}
