package component

import (
	"cmp"
	"context"
	"io"
	"os"
	"path/filepath"

	"github.com/twinboot/twinboot/internal/apps"
	"github.com/twinboot/twinboot/internal/slotwriter"
)

// An app gets its payloads in a new generation.
type app struct {
	*Component
	*apps.App
	opened readFiles
}

func (c *Component) newApp() (*app, error) {
	store, err := c.device.Apps()
	if err != nil {
		return nil, err
	}
	a, err := store.Open(c.to.Name)
	return &app{Component: c, App: a}, err
}

func (a *app) isPresent() bool { return a.Current != nil && a.Current.Version == a.Version }
func (a *app) close()          { a.opened.close() }

func (a *app) prepare(ctx context.Context) error {
	for _, part := range a.parts {
		var current *io.SectionReader
		if to := part.Payload().To; !to.IsStream() {
			current = a.opened.open(filepath.Join(a.CurrentDir(), to.Path))
		}
		if err := part.Prepare(ctx, current, nil); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) install(ctx context.Context, w *slotwriter.Writer) error {
	// The power failed between its activation and the ledger. A second generation of it would push the previous one out.
	if a.Current != nil && a.Current.Digest == a.digest && !a.IsInterrupted() && a.resumed {
		return a.Skip(ctx)
	}
	next := apps.Generation{Version: a.Version, Digest: a.digest, Activate: a.to.Activate, Deactivate: a.to.Deactivate}
	return a.App.Install(ctx, next, func(generation *os.Root) error {
		for _, part := range a.parts {
			add := addFile
			if part.Payload().To.IsStream() {
				add = addArchive
			}
			if err := add(ctx, w, generation, part); err != nil {
				return err
			}
		}
		return nil
	})
}

func addFile(ctx context.Context, w *slotwriter.Writer, generation *os.Root, part *slotwriter.Delivery) error {
	to := part.Payload().To
	if err := apps.MakeWay(generation, to.Path); err != nil {
		return err
	}
	out, err := generation.OpenFile(to.Path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return cmp.Or(writeFile(ctx, w, out, part, cmp.Or(to.Mode, 0o644)), out.Close())
}

func addArchive(ctx context.Context, w *slotwriter.Writer, generation *os.Root, part *slotwriter.Delivery) error {
	archive, feed := io.Pipe()
	unpacked := make(chan error, 1)
	go func() {
		err := apps.Unpack(generation, archive)
		if err == nil {
			_, err = io.Copy(io.Discard, archive) // Padding follows its end.
		}
		archive.CloseWithError(err)
		unpacked <- err
	}()
	err := part.Stream(ctx, feed)
	feed.CloseWithError(err)
	w.Written += part.Payload().Size
	return cmp.Or(err, <-unpacked)
}
