package release

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/anybundle"
	"github.com/twinboot/twinboot/internal/install/channel"
)

// A publisher changes the index of a store, and adds the files for that.
type publisher struct {
	*job
	store store
	// trusted may have signed the bundles, and the index too, as may indexSigners.
	trusted      keys.Ring
	indexSigners keys.Set
	// sources are where the store is uploaded to. Their releases stay listed.
	sources []source
	index   channel.Index
	// rollout is Rollout as a number, if that is set.
	rollout int
	// staging is a temporary folder in the store. fresh has the files that go again unless the index comes to list them.
	staging string
	fresh   []string
	// sourceOf has the path that each added file came from, by its URL.
	sourceOf map[string]string
	// results wait for the index to be written, since until then nothing is published.
	results []string
}

// Publish adds bundles and deltas to the folder in Publish, and signs its index.
func Publish(ctx context.Context, console Console, options option.Set, bundles []string) error {
	j := newJob(ctx, console, &options)
	defer j.close()
	p, err := j.newPublisher()
	if err != nil {
		return err
	}
	if j.Channel == "" {
		return option.Misusef("%s needs a name", option.Name("channel"))
	}
	if p.trusted, err = j.loadSignersAndTrust(); err != nil {
		return err
	}
	return p.change(func() error {
		if err := p.checkReaders(); err != nil {
			j.Warn(err)
		}
		return p.addAll(bundles, j.Deltas)
	}, nil)
}

// newPublisher checks the options for publishing. The caller says which keys are trusted.
func (j *job) newPublisher() (*publisher, error) {
	p := &publisher{job: j, store: store{j.Publish}, sourceOf: map[string]string{}}
	if j.Rollout != nil {
		// The option is text, since an integer flag would read 010 as octal.
		percent, err := strconv.Atoi(strings.TrimSuffix(string(*j.Rollout), "%"))
		if err != nil || percent < 0 || percent > 100 {
			return nil, option.Misusef("%s cannot be %q: give a whole percentage from 0 to 100",
				option.Name("rollout"), *j.Rollout)
		}
		p.rollout = percent
	}
	switch {
	case j.Keep != nil && *j.Keep < 1:
		return nil, option.Misusef("%s must be at least 1", option.Name("keep"))
	case j.Deltas < 0:
		return nil, option.Misusef("%s cannot be negative", option.Name("deltas"))
	}
	return p, nil
}

// change lets edit change the index, and writes that. It does so after the new files are there and before it deletes
// any, so the index never names a missing file. deliver, if set, runs once nothing but a rename can fail.
func (p *publisher) change(edit, deliver func() error) error {
	if err := p.open(); err != nil {
		return err
	}
	before := p.index.All()
	if err := edit(); err != nil {
		return err
	}
	// With the time in it, an index that is made anew is still newer than any that devices have seen.
	p.index.Serial = max(p.index.Serial+1, time.Now().Unix(), p.Serial)
	p.index.StampChanges(before)
	var unused []channel.File
	if p.Keep != nil {
		unused = p.index.Prune(p.Channel, *p.Keep, p.keysOf)
	}
	if err := p.writeIndex(deliver); err != nil {
		return err
	}
	for _, file := range unused {
		if source, isNew := p.sourceOf[file.URL]; isNew {
			p.note("withdrew %s again, since it is older than the releases that %s keeps", source, option.Name("keep"))
		}
		p.remove(file)
	}
	p.flushWarnings()
	for _, result := range p.results {
		p.Say("%s", result)
	}
	return nil
}

func (p *publisher) open() (err error) {
	if err := p.lockFolder(p.store.dir); err != nil {
		return err
	}
	p.index, err = p.store.readIndex(slices.Concat(p.trusted.Set, p.indexSigners))
	if errors.Is(err, channel.ErrUnsigned) {
		return option.Errorf("%w: name the key that signed it with %s", err, option.Name("trust"))
	} else if err != nil {
		return err
	}
	for _, s := range p.sources {
		if p.index, err = p.index.Join(s.index); err != nil {
			return fmt.Errorf("%w: empty %s, and build under a new version", err, p.store.dir)
		}
	}
	p.onClose(func() {
		for _, path := range p.fresh {
			_ = os.Remove(path)
		}
	})
	p.staging, err = p.newTempDir(p.store.dir)
	return err
}

// addAll adds bundles, and makes deltas to each from up to deltaCount earlier releases.
func (p *publisher) addAll(bundles []string, deltaCount int) error {
	var added []channel.Release
	for _, path := range bundles {
		release, err := p.add(path)
		if err != nil {
			return err
		}
		added = append(added, *release)
		if filepath.Dir(path) == p.tempDir && p.Out != "" {
			path = filepath.Join(p.Out, filepath.Base(path)) // A build is about to deliver it there.
		}
		p.sourceOf[release.URL] = path
		p.note("published %s as %s on %s, for %d%% of %s",
			path, release.Title(), p.Channel, release.Rollout, release.Compatible)
	}
	for _, release := range added {
		if err := p.addDeltas(release, deltaCount); err != nil {
			return err
		}
	}
	return nil
}

// head returns nil unless the store or one of the sources has the bundle.
func (p *publisher) head(file channel.File) (head *manifest.Head, err error) {
	head = p.store.head(file)
	for i := 0; head == nil && err == nil && i < len(p.sources); i++ {
		head, err = p.sources[i].head(p.ctx, file)
	}
	return head, err
}

// keysOf describes the keys that a release brings, or returns "" if it brings none.
// A bundle that cannot be read, or is Strux's, counts as bringing keys of its own, so that it is never pruned.
func (p *publisher) keysOf(release channel.Release) string {
	switch head, _ := p.head(release.File); {
	case head == nil:
		return release.Version
	case head.NamesKeys():
		return keys.Set(head.Keys).String()
	}
	return ""
}

// checkReaders fails if the devices that are up to date on some channel could not read the index that this job signs.
// During a rollout, those run the newest release or the one before.
func (p *publisher) checkReaders() error {
	for _, release := range slices.Concat(newestOnEachChannel(p.index, 1), newestOnEachChannel(p.index, 100)) {
		switch head, err := p.head(release.File); {
		case err != nil:
			return err
		case head == nil && !p.signsFor(keys.Set{p.index.Signer}):
			p.warn(fmt.Sprintf("the index gets another key, and the bundle of %s is not here to tell whether "+
				"its devices trust that", release.Version))
		case head != nil && head.NamesKeys() && !p.signsFor(head.Keys):
			return fmt.Errorf("devices of %s with %s on %s trust only %s, so they could no longer read %s: sign with "+
				"that key too, or publish to another folder, or if that channel is abandoned, withdraw its releases",
				release.Compatible, release.Version, release.Channel, keys.Set(head.Keys), p.store.indexPath())
		}
	}
	return nil
}

func (p *publisher) note(format string, args ...any) {
	p.results = append(p.results, fmt.Sprintf(format, args...))
}

// add copies a bundle or a delta into the store, and returns its release in the index.
func (p *publisher) add(path string) (*channel.Release, error) {
	content, file, err := inspect.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	b, err := anybundle.Open(content, p.trusted)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if isDevelopment(&b.Manifest) {
		return nil, fmt.Errorf("%s: %w", path, errDevelopment)
	}
	if len(p.EncryptTo) > 0 && b.Encryption == nil {
		return nil, option.Misusef("%s is not encrypted, and %s is only for deltas between releases that are: "+
			"give it to `twinboot bundle`", path, option.Name("encrypt-to"))
	}
	name := storedName(b)
	entry := channel.File{URL: storedURL(name), BundleHash: &b.Hash, Size: content.Size()}
	release, err := p.index.Add(p.Channel, b.Head, entry)
	if err == nil {
		err = b.CheckStored(p.ctx)
	}
	if err == nil {
		err = p.put(name, io.NewSectionReader(file, 0, content.Size()))
	}
	// An encrypted release keeps its attachments to itself, since they tell what is in it.
	if err == nil && !b.IsDelta() && b.Encryption == nil {
		err = p.putAttachments(path, name, b.Attachments)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	p.offer(release)
	return release, nil
}

// offer gives a release the notes and the rollout that have been asked for.
func (p *publisher) offer(release *channel.Release) {
	if p.Notes != nil {
		release.Notes = *p.Notes
	}
	if p.Rollout != nil {
		release.Rollout = p.rollout
	}
}

func (p *publisher) put(name string, content io.Reader) error {
	staged, path := filepath.Join(p.staging, name), filepath.Join(p.store.dir, bundlesFolder, name)
	if err := createFrom(staged, content); err != nil {
		return err
	}
	return p.uninterrupted(func() error {
		if !exists(path) {
			p.fresh = append(p.fresh, path)
		}
		dir := filepath.Dir(path)
		return cmp.Or(os.MkdirAll(dir, 0o755), os.Rename(staged, path), atomicfile.SyncDir(dir))
	})
}

func (p *publisher) putAttachments(bundle, storedAs string, attachments []manifest.Attachment) error {
	for _, a := range attachments {
		file, err := OpenAttachment(bundle, a)
		if errors.Is(err, fs.ErrNotExist) {
			p.warn(fmt.Sprintf("%s is not there, so the release is published without it", AttachmentPath(bundle, a)))
			continue
		} else if err != nil {
			return err
		}
		err = p.put(AttachmentPath(storedAs, a), file)
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	return nil
}

func (p *publisher) writeIndex(deliver func() error) error {
	signed, err := p.index.Sign(p.signers)
	if err != nil {
		return option.Recognise(err)
	}
	return p.uninterrupted(func() error {
		return atomicfile.Create(p.store.indexPath(), 0o644, func(f *os.File) error {
			_, err := f.Write(signed)
			if err = cmp.Or(err, f.Sync()); err == nil && deliver != nil {
				err = deliver()
			}
			if err == nil {
				p.fresh = nil
			}
			return err
		})
	})
}

// remove ignores a failure, since a file that the index no longer names only takes room.
func (p *publisher) remove(file channel.File) {
	path := p.store.path(file)
	if path == "" {
		return
	}
	if head := p.store.head(file); head != nil {
		for _, a := range head.Attachments {
			_ = os.Remove(AttachmentPath(path, a))
		}
	}
	if err := os.Remove(path); err == nil {
		p.note("deleted %s", path)
	}
}
