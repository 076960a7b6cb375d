package installer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/install/device"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/base/pipeline"
	"github.com/twinboot/twinboot/internal/install/component"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/install/slotwriter"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/exitcode"
)

// An ownFormat reads a bundle in twinboot's format.
type ownFormat struct {
	*installation
	reader *bundle.Reader
	// parts has each payload. ranges is nil if they can be read only in order.
	parts  []*slotwriter.Delivery
	ranges bundle.Ranges
	// group has the root and the other members, in the order of writing.
	group      []member
	components []*component.Component
}

func (in *installation) readOwnHead(ctx context.Context, source io.Reader, trust bundle.Trust) error {
	p := &ownFormat{installation: in}
	err := pipeline.Interruptibly(ctx, func() (err error) {
		p.reader, err = bundle.Open(source, trust)
		return err
	})
	if err == nil {
		in.head, in.key, in.format = p.reader.Head, p.reader.Key, p
	}
	return err
}

func (p *ownFormat) compatible() string { return p.Baked.Compatible }

// admit unlocks the bundle, and judges each component.
func (p *ownFormat) admit(ctx context.Context) error {
	if p.reader.IsLocked() {
		identities, err := p.Identities(p.Identity)
		if err == nil {
			err = pipeline.Interruptibly(ctx, func() error { return p.reader.Unlock(identities...) })
		}
		if err != nil {
			return err
		}
	}
	var remote, local bundle.Ranges
	if file, ok := p.source.(*fetch.File); ok && file.Ranged() {
		remote, p.ranges = file, file
	} else if p.file != nil {
		local = bundle.FileRanges(p.file)
		p.ranges = local
	}
	for _, reader := range p.reader.Parts(ctx, p.ranges) {
		report := func(phase string, done, total int64) {
			p.current = reader.Payload().Name
			p.reportOn(p.current, phase, done, total)
		}
		p.parts = append(p.parts, &slotwriter.Delivery{Reader: reader, Remote: remote, File: local, Report: report})
	}
	if p.SystemOnly {
		return nil
	}
	return p.admitComponents()
}

func (p *ownFormat) admitComponents() error {
	host, rules := p.Components(), component.Rules{AllowDowngrade: p.AllowDowngrade, Force: p.Force, Unattended: p.Unattended, Tries: p.Config.Tries}
	if p.head.Root() != nil {
		rules.System = p.head.Version
	}
	p.components = host.Group(p.parts, rules)
	if len(p.components) == 0 {
		return nil
	}
	ledger, err := host.Ledger()
	if err != nil {
		return err
	}
	needed, remark := p.head.Root() != nil, ""
	for _, c := range p.components {
		p.release = append(p.release, c.Close)
		if err := c.Admit(ledger); err != nil {
			return device.Refusal(err)
		}
		needed, remark = needed || !c.Skipped, cmp.Or(remark, c.Remark)
	}
	switch {
	case needed:
		return nil
	case remark != "":
		return device.Refusal(errors.New(remark))
	}
	release := channel.Release{Version: p.head.Version, Components: channel.ComponentsOf(&p.head.Manifest)}
	return device.Refusal(fmt.Errorf("all of %s %w: use --allow-downgrade to install it again", release.Title(), exitcode.ErrInstalled))
}

// checkStored checks what can be read without being used up: all of a file, and of a stream the first index.
func (p *ownFormat) checkStored(ctx context.Context) error {
	if remote, ok := p.source.(*fetch.File); ok {
		remote.ExpectSize(p.reader.Size())
		if remote.Size() >= 0 {
			if err := p.reader.CheckSize(remote.Size()); err != nil {
				return err
			}
		}
	}
	if err := pipeline.Interruptibly(ctx, p.reader.ReadIndex); err != nil || p.file == nil {
		return err
	}
	p.report("checking", 0, p.reader.Size())
	for _, part := range p.parts {
		if err := part.CheckFile(ctx, p.file); err != nil {
			return err
		}
	}
	return nil
}

func (p *ownFormat) prepare(ctx context.Context) (err error) {
	if err = p.checkStored(ctx); err == nil && p.head.Root() != nil {
		p.group, err = p.prepareGroup(ctx, p.parts)
	}
	for i := 0; i < len(p.components) && err == nil; i++ {
		err = p.components[i].Prepare(ctx)
	}
	return err
}

func (p *ownFormat) write(ctx context.Context, job *slotwriter.Job) error {
	job.Trailer.NeedsIdentity = p.head.Encryption != nil && p.Identity == ""
	return p.writeGroup(ctx, job, p.group)
}

func (p *ownFormat) finish(ctx context.Context, result *Installed) (err error) {
	writer := &slotwriter.Writer{Checking: func(done, size int64) { p.reportOn(p.current, "verifying", done, size) }}
	for i := 0; i < len(p.components) && err == nil; i++ {
		c, entry := p.components[i], p.entry()
		entry.Slot, entry.ImageHash, entry.Component, entry.Version = "", "", c.Name, c.Version
		if c.Remark != "" {
			entry.Outcome, entry.Reason = audit.Refused, c.Remark
			p.Env.Log(entry)
			result.warn(c.Remark)
		}
		switch {
		case !c.Skipped:
			if err = c.Install(ctx, writer); err == nil {
				p.Env.Log(entry)
				result.Components++
				result.ComponentNames = strings.TrimPrefix(result.ComponentNames+", "+c.Name, ", ")
			}
		case p.ranges == nil:
			err = c.Skip(ctx)
		}
	}
	result.Fetched, result.Written = p.reader.Size(), result.Written+writer.Written
	for _, part := range p.parts {
		result.Reused += part.Reused()
	}
	return err
}
