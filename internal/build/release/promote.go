package release

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/install/channel"
)

// Promote offers a release on Channel, with the very files that it has on another, or in Out.
// The project's Rollout and Notes are how a release starts out. Only if the user has given them do they change it later.
func Promote(ctx context.Context, console Console, p *project.Project, isRolloutGiven, areNotesGiven bool) error {
	b := newBuilder(ctx, console, p)
	return b.changeRelease(func(p *publisher) error {
		if err := p.checkReaders(); err != nil {
			return err
		}
		return b.promote(p, isRolloutGiven, areNotesGiven)
	})
}

// Withdraw offers a release to no further device: on Channel, or for "" on any.
// The release stays listed, so that its version is never used again, and devices that have it get their delta.
func Withdraw(ctx context.Context, console Console, p *project.Project) error {
	b := newBuilder(ctx, console, p)
	b.Keep = nil
	return b.changeRelease(b.withdraw)
}

func (b *builder) changeRelease(edit func(*publisher) error) error {
	defer b.close()
	if b.Publish == "" {
		return option.Errorf("%s publishes nothing: set %s to the folder for your web server", b.ConfigFile, option.Name("dir"))
	}
	return b.untilCancelled(b.loadKeys, b.findHistory, func() error { return b.changeIndex(edit, nil) })
}

// entriesOf returns the release that Version and Component name, once for each channel that has it.
func (b *builder) entriesOf(index *channel.Index) (entries []*channel.Release, _ error) {
	for _, list := range [][]channel.Release{index.Releases, index.Increments} {
		for i, r := range list {
			if r.Compatible == b.Compatible && version.Compare(r.Version, b.Version) == 0 && hasComponent(r, b.Component) {
				entries = append(entries, &list[i])
			}
		}
	}
	if i := slices.IndexFunc(entries, func(r *channel.Release) bool { return !r.IsSame(*entries[0]) }); i >= 0 {
		return nil, option.Misusef("version %s is both %q and %q: pick one by another %s",
			b.Version, entries[0].Title(), entries[i].Title(), option.Name("component"))
	}
	return entries, nil
}

// hasComponent takes a name like "web" or "app:web", or "" for a release of the system.
func hasComponent(r channel.Release, name string) bool {
	for component := range r.Components {
		if component == name || strings.HasSuffix(component, ":"+name) {
			return true
		}
	}
	return name == "" && len(r.Components) == 0
}

func (b *builder) promote(p *publisher, isRolloutGiven, areNotesGiven bool) error {
	entries, err := b.entriesOf(&p.index)
	if err != nil {
		return err
	}
	if len(entries) == 0 {
		return b.publishFromOut(p, isRolloutGiven)
	}
	entry := *entries[0]
	own, _ := namedHistory([]string{filepath.Join(b.Out, b.bundleName())})
	if b.Component == "" && len(own) > 0 && b.isForSameDevices(&own[0].head.Manifest) && own[0].imageHash != entry.ImageHash {
		return fmt.Errorf("%s is another build than the %s that has been published: to promote that one, delete this file",
			own[0].path, b.Version)
	}
	entry.Channel, entry.Rollout = b.Channel, 100
	if !slices.ContainsFunc(entries, func(r *channel.Release) bool { return r.Rollout > 0 }) && !isRolloutGiven {
		return option.Errorf("%s is offered to no device, and may have been withdrawn: to offer it, give %s",
			entry.Title(), option.Name("rollout"))
	}
	if !isRolloutGiven && slices.ContainsFunc(entries, func(r *channel.Release) bool { return r.Channel == b.Channel }) {
		b.Rollout = nil
	}
	if !areNotesGiven {
		b.Notes = nil
	}
	listed := p.index.List(entry)
	p.offer(listed)
	p.note("offered %s on %s, for %d%% of %s", listed.Title(), listed.Channel, listed.Rollout, listed.Compatible)
	for _, newest := range newestOnEachChannel(p.index, 100) {
		isAhead := len(entry.Components) == 0 && version.Compare(newest.Version, entry.Version) > 0
		if isAhead && newest.Channel == entry.Channel && newest.Compatible == entry.Compatible {
			b.warn(fmt.Sprintf("%s has %s, which devices prefer: they never go back to an older release", b.Channel, newest.Version))
		}
	}
	return nil
}

// publishFromOut is for a release that was built with NoPublish, or has been signed elsewhere.
func (b *builder) publishFromOut(p *publisher, isRolloutGiven bool) error {
	name := b.bundleName()
	if b.Component != "" {
		_, short, _ := strings.Cut(b.Component, ":")
		name = filepath.Base(cmp.Or(short, b.Component)) + "-" + name
	}
	paths := []string{filepath.Join(b.Out, name)}
	if !exists(paths[0]) {
		return b.noSuchRelease(", and there is no " + paths[0])
	}
	found, err := namedHistory(paths)
	if err != nil {
		return err
	}
	head := found[0].head
	isOvertaken := slices.ContainsFunc(p.index.Releases, func(r channel.Release) bool {
		return head.Root() != nil && r.Compatible == b.Compatible && version.Compare(r.Version, b.Version) > 0
	})
	switch {
	case head.Compatible != b.Compatible:
		return fmt.Errorf("%s is for %q, and the project for %q", paths[0], head.Compatible, b.Compatible)
	case isOvertaken && !isRolloutGiven:
		return option.Errorf("%s is older than a published release, and is not listed: "+
			"to offer it, give %s", b.Version, option.Name("rollout"))
	case head.Root() != nil && head.Encryption == nil && b.EncryptTo == nil && isNewestEncrypted(p, b.Compatible):
		return option.Errorf("the published releases are encrypted, and %s is not: build it again with %s, "+
			"or set that to [] if it is meant", paths[0], option.Name("encrypt-to"))
	case head.Root() != nil:
		paths = append(paths, b.deltasIn(b.Out)...)
	}
	if err := b.project.CheckAudience(); err != nil {
		return err
	}
	return p.addAll(paths, 0)
}

func isNewestEncrypted(p *publisher, compatible string) bool {
	listed := indexHistory(p.index, compatible, func(*pastRelease) {})
	if len(listed) == 0 {
		return false
	}
	head, _ := p.head(listed[0].file)
	return head != nil && head.Encryption != nil
}

func (b *builder) noSuchRelease(more string) error {
	return option.Errorf("%s lists no version %s for %q%s: for an application, add %s, "+
		"and if only the server has it, give the channel's URL as %s",
		store{b.Publish}.indexPath(), b.Version, b.Compatible, more, option.Name("component"), option.Name("previous"))
}

func (b *builder) withdraw(p *publisher) error {
	entries, err := b.entriesOf(&p.index)
	if err != nil {
		return err
	}
	if len(entries) == 0 {
		return b.noSuchRelease("")
	}
	// Nothing may stand in the way of a withdrawal, which is also the cure for a channel that has been abandoned.
	if err := p.checkReaders(); err != nil {
		b.warnings = append(b.warnings, err)
	}
	var others []string
	for _, entry := range entries {
		if b.Channel != "" && b.Channel != entry.Channel {
			others = append(others, entry.Channel)
			continue
		}
		entry.Rollout = 0
		p.note("withdrew %s from %s, for %s: devices that have it keep it", entry.Title(), entry.Channel, entry.Compatible)
	}
	if len(others) == len(entries) {
		return fmt.Errorf("%s is not on %s, but on %s", entries[0].Title(), b.Channel, strings.Join(others, " and "))
	}
	for _, r := range p.index.Releases {
		if r.Compatible != b.Compatible && r.Rollout > 0 && version.Compare(r.Version, b.Version) == 0 {
			b.warnings = append(b.warnings, option.Errorf("%s is still offered to %s: withdraw that with its %s",
				r.Version, r.Compatible, option.Name("variant")))
		}
	}
	return nil
}
