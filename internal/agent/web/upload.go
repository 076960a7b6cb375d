package web

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/agent/api"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
)

const (
	uploadSource = "the local page"
	// stallLimit keeps a laptop that has gone from holding the slots.
	stallLimit = time.Minute
	// spareRoom stays free on /data for the device's own work.
	spareRoom = 32 << 20
)

// An upload is a request's body that must keep coming.
type upload struct {
	io.Reader
	connection *http.ResponseController
}

func (u upload) Read(p []byte) (int, error) {
	_ = u.connection.SetReadDeadline(time.Now().Add(stallLimit))
	return u.Reader.Read(p)
}

// putBundle takes the bundle as the raw body. It leaves the reboot to the person.
func (s *server) putBundle(w http.ResponseWriter, r *http.Request) {
	api.Answer(func(*http.Request) (any, error) {
		body := upload{r.Body, http.NewResponseController(w)}
		// A browser shows no answer that comes while it is still sending.
		defer func() { _, _ = io.Copy(io.Discard, body) }()
		run, err := s.Begin(service.RequestedFile, func(ctx context.Context, d *device.Device, options installer.InstallOptions) (*installer.Installed, error) {
			options.Source = uploadSource
			return installUpload(ctx, d, body, r.ContentLength, options)
		})
		if err != nil {
			return nil, err
		}
		return run(func(device.Progress) {})
	})(w, r)
}

// installUpload goes through a file where it can, so that a tab which is closed does not leave the idle slot empty.
func installUpload(ctx context.Context, d *device.Device, body io.Reader, size int64, options installer.InstallOptions) (*installer.Installed, error) {
	var head bytes.Buffer
	if _, err := installer.Examine(ctx, d, io.TeeReader(body, &head), options); err != nil {
		return nil, err
	}
	source := io.MultiReader(&head, body)
	if staged := stagingFile(d, size); staged != nil {
		defer staged.Close()
		if _, err := io.Copy(io.NewOffsetWriter(staged, 0), source); err != nil {
			return nil, fmt.Errorf("the upload was cut short, and nothing is changed: %w", err)
		}
		source = staged
	}
	installed, err := installer.From(ctx, d, source, options)
	if err != nil {
		return nil, err
	}
	return &installed, nil
}

// stagingFile returns a file without a name, or nil if /data has no room.
func stagingFile(d *device.Device, size int64) *os.File {
	var space unix.Statfs_t
	dir := filepath.Join(d.Root, "data")
	if d.Root == "" || d.IsRunning() && (!d.Boot.HasData || d.Boot.Degraded) || size <= 0 || unix.Statfs(dir, &space) != nil {
		return nil
	}
	if uint64(size)+spareRoom > space.Bavail*uint64(space.Bsize) {
		return nil
	}
	file, _ := atomicfile.Scratch(dir)
	return file
}
