package update

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/apps"
	"github.com/twinboot/twinboot/internal/audit"
	"github.com/twinboot/twinboot/internal/component"
	"github.com/twinboot/twinboot/internal/text"
)

// ComponentStatus describes a file, a single slot, a handler or an application that a bundle has brought.
type ComponentStatus struct {
	// Name is like "app:web" or "file:/data/model.bin".
	Name string `json:"name"`
	// Version is the one that was installed last, and is empty if none was.
	Version string `json:"version"`
	// Unfinished is true if a later install was begun, and did not succeed.
	Unfinished bool `json:"unfinished"`
	// FailedVersion and Failure tell of the last release that failed or was rolled back.
	FailedVersion string `json:"failed_version,omitempty"`
	Failure       string `json:"failure,omitempty"`
}

// App describes an application. Fields are only ever added.
type App struct {
	Name string `json:"name"`
	// Version is empty if only its data is left, and Previous if it cannot be rolled back.
	Version  string `json:"version"`
	Previous string `json:"previous"`
	Dir      string `json:"dir"`
	DataDir  string `json:"data_dir"`
}

func (d *Device) components() component.Device {
	c := component.Device{Config: d.config.Config, Env: d.env, Root: d.root, OpenSingleSlot: d.openSingleSlot}
	if d.baked.Partitions.Data == "" || d.bootDir != "" && !isMountedWritable("/data") {
		c.DataErr = errors.New("nothing can be kept on /data: see `twinctl doctor`")
	}
	c.Forgetful = d.bootDir != "" && d.baked.Partitions.Env == "" && !d.boot.HasData
	return c
}

// isMountedWritable tells the data partition from a directory of the root's layer in memory.
func isMountedWritable(dir string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(dir, &stat) == nil && stat.Type == unix.EXT4_SUPER_MAGIC && stat.Flags&unix.ST_RDONLY == 0
}

func (d *Device) componentStatus() (list []ComponentStatus) {
	ledger, _ := d.components().Ledger()
	for _, name := range slices.Sorted(maps.Keys(ledger)) {
		r := ledger[name]
		status := ComponentStatus{Name: name, Version: r.Version, Unfinished: r.Started != ""}
		if n := len(r.Failures); n > 0 {
			status.FailedVersion, status.Failure = r.Failures[n-1].Version, r.Failures[n-1].Reason
		}
		if app, ok := strings.CutPrefix(name, manifest.ToApp+":"); ok {
			// What runs may be older, and an application is never left half written.
			if a, err := d.openApp(app); err == nil {
				status.Version, status.Unfinished = describeApp(app, a).Version, false
			}
		}
		list = append(list, status)
	}
	return list
}

func (d *Device) openApp(name string) (*apps.App, error) {
	store, err := d.components().Apps()
	if err != nil {
		return nil, err
	}
	return store.Open(name)
}

func describeApp(name string, a *apps.App) App {
	none := new(apps.Generation)
	return App{name, cmp.Or(a.Current, none).Version, cmp.Or(a.Previous, none).Version, a.CurrentDir(), a.DataDir()}
}

// Apps lists the applications.
func (d *Device) Apps() ([]App, error) {
	store, err := d.components().Apps()
	if err != nil {
		return nil, err
	}
	list := []App{}
	for _, name := range store.Names() {
		a, err := store.Open(name)
		if err != nil {
			return nil, err
		}
		list = append(list, describeApp(name, a))
	}
	return list, nil
}

// changeApp takes an application's current release off the device, and records that.
func (d *Device) changeApp(name, event string, change func(*apps.App) error) (App, error) {
	store, err := d.components().Apps()
	if err != nil {
		return App{}, err
	}
	unlock, err := d.env.LockSlots()
	if err != nil {
		return App{}, err
	}
	defer unlock()
	if names := store.Names(); !slices.Contains(names, name) {
		return App{}, fmt.Errorf("%w: no application is called %q: %s", bootenv.ErrRefused, name, text.Nearest(name, names))
	}
	a, err := store.Open(name)
	if err != nil {
		return App{}, err
	}
	was, id := cmp.Or(a.Current, new(apps.Generation)), manifest.ToApp+":"+name
	if err := change(a); err != nil {
		return App{}, err
	}
	d.env.Log(audit.Entry{Event: event, Outcome: audit.Done, Component: id, Version: was.Version})
	return describeApp(name, a), d.components().Note(id, func(r component.Record) component.Record {
		if r.Withdrawn = true; event == audit.Rollback {
			return r.Fail(component.Failure{Version: was.Version, RolledBack: true, Reason: "it was rolled back"})
		}
		return r
	})
}

// RollBackApp activates an application's previous generation. The one that it leaves counts as failed.
func (d *Device) RollBackApp(ctx context.Context, name string) (App, error) {
	return d.changeApp(name, audit.Rollback, func(a *apps.App) error { return a.Rollback(ctx) })
}

// RemoveApp deletes an application, and with purge its data too.
func (d *Device) RemoveApp(ctx context.Context, name string, purge bool) (App, error) {
	return d.changeApp(name, audit.Remove, func(a *apps.App) error {
		hookErr, err := a.Remove(ctx, purge)
		if hookErr != nil {
			d.env.Log(audit.Entry{Event: audit.Hook, Outcome: audit.Failed, Component: manifest.ToApp + ":" + name, Reason: hookErr.Error()})
		}
		return err
	})
}

func (d *Device) recoverApps(ctx context.Context) {
	store, err := d.components().Apps()
	if err != nil || len(store.Names()) == 0 {
		return
	}
	unlock, err := d.env.LockSlots()
	if err != nil {
		return // The link is that of an install that is running.
	}
	defer unlock()
	for _, name := range store.Names() {
		if a, err := store.Open(name); err == nil && a.IsInterrupted() {
			entry := audit.Entry{Event: audit.Rollback, Outcome: audit.Done, Component: manifest.ToApp + ":" + name, Reason: "its activation was cut short"}
			if err := a.Recover(ctx); err != nil {
				entry.Outcome, entry.Reason = audit.Failed, err.Error()
			}
			d.env.Log(entry)
		}
	}
}
