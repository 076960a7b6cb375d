package component

import (
	"cmp"
	"context"
	"io"
	"os"
	"path/filepath"

	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/install/apps"
	"github.com/twinboot/twinboot/internal/install/slotwriter"
)

// An app gets its payloads in a new generation.
type app struct {
	*Component
	*apps.App
	opened readFiles
}

func (c *Component) newApp() (*app, error) {
	if err := c.device.checkRoot(); err != nil {
		return nil, err
	}
	store, err := c.device.Apps()
	if err != nil {
		return nil, obstacle{err}
	}
	a, err := store.Open(c.to.Name)
	if err != nil {
		return nil, obstacle{err}
	}
	return &app{Component: c, App: a}, nil
}

func (a *app) isPresent(bool) bool {
	return a.Current != nil && version.Compare(a.Current.Version, a.Version) == 0
}
func (a *app) close() { a.opened.close() }

// check keeps what cannot fit from filling the partition for a while. The files of an archive may yet take more.
func (a *app) check() error {
	var size int64
	for _, part := range a.parts {
		size += part.Payload().Size
	}
	return checkRoom(a.DataDir(), size)
}

func (a *app) prepare(ctx context.Context) error {
	for _, part := range a.parts {
		var current *io.SectionReader
		if to := part.Payload().To; !to.IsStream() {
			current = a.opened.open(filepath.Join(a.CurrentDir(), to.Path))
		} else if part.Remote != nil {
			current = joinFiles(a.CurrentDir())
		}
		if err := part.Prepare(ctx, current, nil); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) install(ctx context.Context, w *slotwriter.Writer) error {
	// The power failed between its activation and the ledger. A second generation of it would push the previous one out.
	if a.resumed && a.isPresent(false) && a.Current.Digest == a.digest && !a.IsInterrupted() {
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
		return a.noteRun()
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
