package component

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/apps"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/bootinfo"
	"github.com/twinboot/twinboot/internal/command"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/envpart"
	"github.com/twinboot/twinboot/internal/pipeline"
	"github.com/twinboot/twinboot/internal/slotwriter"
)

// Device is where components go.
type Device struct {
	Config config.Config
	Env    *envpart.Env
	// Root is the directory that stands for /. If it is empty, only single slots can be written.
	Root string
	// DataErr is why nothing can be kept on /data.
	DataErr error
	// OpenSingleSlot refuses a partition that the boot depends on.
	OpenSingleSlot func(ref config.Partition) (partition blockdev.Device, release func(), err error)
}

// Apps returns the store of applications.
func (d Device) Apps() (apps.Store, error) {
	return apps.Store{Dir: filepath.Join(d.Root, "data", bootinfo.DataDir, "apps"), HookLimit: d.Config.Hooks.Timeout.Duration}, cmp.Or(d.checkRoot(), d.DataErr)
}

func (d Device) checkRoot() error {
	if d.Root == "" {
		return errors.New("files, handlers and applications need the running device: to rehearse with --disk, name a directory for its / with --root")
	}
	return nil
}

// Ledger reads the records.
func (d Device) Ledger() (Ledger, error) {
	ledger := Ledger{}
	return ledger, d.Env.ReadLedger(&ledger)
}

// Survey is Ledger, and marks the files and applications that have gone without being withdrawn, as in a factory reset.
func (d Device) Survey() Ledger {
	ledger, _ := d.Ledger()
	for name, r := range ledger {
		c := Component{Version: r.Version, device: d, to: new(manifest.Destination)}
		if c.to.Kind, c.to.Name, _ = strings.Cut(name, ":"); c.findTarget() == nil {
			r.Lost = !r.Withdrawn && !c.target.isPresent()
			ledger[name] = r
		}
	}
	return ledger
}

// Note changes one record, durably.
func (d Device) Note(name string, change func(Record) Record) error {
	ledger, err := d.Ledger()
	if err != nil {
		return err
	}
	ledger[name] = change(ledger[name])
	return d.Env.WriteLedger(ledger)
}

// A target is one kind of destination.
type target interface {
	// isPresent is false if what was installed has gone, as after a factory reset.
	isPresent() bool
	// prepare checks all that it can. It changes nothing that is in use.
	prepare(ctx context.Context) error
	install(ctx context.Context, w *slotwriter.Writer) error
	close()
}

// Component is the payloads that go to one destination.
type Component struct {
	Name, Version string
	// Installed is true if the device needs nothing of it.
	Installed bool

	device Device
	to     *manifest.Destination
	digest string
	// resumed is true if an earlier install of the same was begun.
	resumed bool
	parts   []*slotwriter.Delivery
	target  target
}

// Group sorts payloads into components, in order. The caller must close each.
func (d Device) Group(parts []*slotwriter.Delivery) (components []*Component) {
	for _, part := range parts {
		to := part.Payload().To
		if to == nil {
			continue
		}
		if len(components) == 0 || components[len(components)-1].Name != to.Component() {
			components = append(components, &Component{Name: to.Component(), Version: to.Version, device: d, to: to})
		}
		// A delta has the digest of its full bundle.
		c := components[len(components)-1]
		c.parts, c.digest = append(c.parts, part), fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, c.digest, *to, part.Payload().Hash)))
	}
	return components
}

func (c *Component) findTarget() (err error) {
	var found target
	switch c.to.Kind {
	case manifest.ToFile:
		found, err = c.newFile()
	case manifest.ToSingleSlot:
		found = &singleSlot{Component: c}
	case manifest.ToHandler:
		found, err = handler{c}, c.device.checkRoot()
	case manifest.ToApp:
		found, err = c.newApp()
	default:
		err = manifest.ErrUnsupported
	}
	if err == nil {
		c.target = found
	}
	return err
}

// Admit applies the device's policy, and sets Installed.
func (c *Component) Admit(ledger Ledger, rules Rules) error {
	if err := c.findTarget(); err != nil {
		return fmt.Errorf("%s: %w", c.Name, err)
	}
	err := ledger[c.Name].admit(c.Version, c.digest, c.target.isPresent(), rules)
	if c.Installed = errors.Is(err, errInstalled); err != nil && !c.Installed {
		return fmt.Errorf("version %s of %s %w", c.Version, c.Name, err)
	}
	return nil
}

// Prepare checks all that can be checked before the first write of the install.
func (c *Component) Prepare(ctx context.Context) error {
	if c.Installed {
		return nil
	}
	if err := c.target.prepare(ctx); err != nil {
		return fmt.Errorf("%s: %w", c.Name, err)
	}
	return nil
}

// Skip reads past the payloads in a stream.
func (c *Component) Skip(ctx context.Context) error {
	for _, part := range c.parts {
		if err := pipeline.Interruptibly(ctx, func() error { return part.CheckStream(ctx) }); err != nil {
			return err
		}
	}
	return nil
}

// Install records its start, installs, and records how that ended.
func (c *Component) Install(ctx context.Context, w *slotwriter.Writer) error {
	err := c.device.Note(c.Name, func(r Record) Record {
		if c.resumed = r.Started == c.digest; !c.resumed {
			r.Started, r.Starts = c.digest, 0
		}
		r.Starts++
		return r
	})
	if err != nil {
		return fmt.Errorf("record the install of %s: %w", c.Name, err)
	}
	err = c.target.install(ctx, w)
	noteErr := c.device.Note(c.Name, func(r Record) Record {
		switch {
		case err == nil:
			return Record{Version: c.Version, Digest: c.digest, Failures: slices.DeleteFunc(r.Failures, func(f Failure) bool { return f.Digest == c.digest })}
		case errors.As(err, new(command.Failure)) || errors.Is(err, apps.ErrArchive):
			r = r.Fail(c.Version, c.digest, err.Error())
		}
		// It has ended, so it was not cut short. Started stays, since it may be half written.
		r.Starts--
		return r
	})
	if err = cmp.Or(err, noteErr); err != nil {
		return fmt.Errorf("%s: %w", c.Name, err)
	}
	return nil
}

// Close releases what Admit and Prepare have opened.
func (c *Component) Close() {
	if c.target != nil {
		c.target.close()
	}
}
