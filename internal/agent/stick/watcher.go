package stick

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/subscription"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/exitcode"
)

// partitionDelay lets a stick's partitions appear after its disk.
const partitionDelay = time.Second

// A Watcher installs from the sticks that are plugged in.
type Watcher struct {
	*service.Agent
	// mounting is held while a stick is mounted, since an approval comes on another goroutine.
	mounting sync.Mutex
	// offered is the ID of the stick whose bundle was offered last.
	offered string
}

// Run looks at each stick once for each time that it is plugged in.
func (w *Watcher) Run() {
	info, _, infoErr := bootinfo.Find()
	changed, err := Watch(w.Ctx)
	if err = errors.Join(infoErr, err); err != nil {
		w.Logf("usb: %v", err)
		return
	}
	var seen []string
	for retry := (<-chan time.Time)(nil); ; {
		select {
		case <-changed:
		case <-retry:
		case <-w.Ctx.Done():
			return
		}
		w.Sleep(partitionDelay)
		var present []string
		for _, s := range Scan(info.Devices.Nodes()) {
			if !slices.Contains(seen, s.ID) && errors.Is(w.useStick(s), bootenv.ErrBusy) {
				retry = time.After(service.BusyDelay)
				continue
			}
			present = append(present, s.ID)
		}
		seen = present
		if !slices.Contains(present, w.offered) {
			w.SetOffer(service.Stick, nil)
		}
	}
}

// useStick goes on after a bundle that needs no reboot, since there may be more.
func (w *Watcher) useStick(s Stick) error {
	const mostInstalls = 64
	for range mostInstalls {
		installed, err := w.fromStick(s, nil)
		if err != nil {
			w.Logf("usb: %v", err)
		}
		if installed == nil || installed.Slot != "" {
			return err
		}
	}
	return nil
}

// fromStick installs the newest bundle that the device accepts, or offers it if that takes approval.
func (w *Watcher) fromStick(s Stick, approved *verity.Hash) (*installer.Installed, error) {
	if !w.mounting.TryLock() {
		return nil, fmt.Errorf("%w: a stick is being read", bootenv.ErrBusy)
	}
	defer w.mounting.Unlock()
	bundles, unmount := FindOn(s, func(err error) { w.Logf("usb: %v", err) })
	defer unmount()
	failures := 0
	for _, b := range bundles {
		installed, err := w.useBundle(s, b.Path, approved)
		if !exitcode.BlamesBundle(err) {
			return installed, err
		}
		w.Logf("%s: %v", SourceName(b.Path), err)
		if errors.Is(err, exitcode.ErrFailedBefore) {
			failures++
			if failures == channel.MostFailures {
				break
			}
		}
	}
	w.Logf("usb: nothing to install on %s", s.Volumes[0])
	if approved != nil {
		return nil, fmt.Errorf("%w: the bundle that was offered can no longer be installed: see `twinctl log`",
			bootenv.ErrRefused)
	}
	return nil, nil
}

func (w *Watcher) useBundle(s Stick, path string, approved *verity.Hash) (*installer.Installed, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// A download gives way only to a bundle that the device accepts.
	if asks := w.Conf.USB.Mode == config.USBAsk; asks || w.IsInstalling() {
		head, err := w.examine(file)
		switch {
		case err != nil:
			return nil, err
		case asks && approved == nil:
			names := subscription.NamesOf(channel.ComponentsOf(&head.Manifest))
			w.offer(s, head.Hash, device.Offer{Version: head.Version, Source: SourceName(path), ComponentNames: names})
			return nil, nil
		case asks && head.Hash != *approved:
			return nil, fmt.Errorf("%w: it is not the bundle that was approved", bootenv.ErrRefused)
		}
	}
	return w.Install(service.PluggedIn, func(ctx context.Context, d *device.Device, options installer.InstallOptions) (*installer.Installed, error) {
		options.Source, options.Unattended = SourceName(path), true
		installed, err := installer.From(ctx, d, file, options)
		if err != nil {
			return nil, err
		}
		return &installed, nil
	})
}

// examine leaves the file at its start.
func (w *Watcher) examine(file *os.File) (head *manifest.Head, err error) {
	err = w.With(func(d *device.Device) (err error) {
		head, err = installer.Examine(w.Ctx, d, file, installer.InstallOptions{Source: SourceName(file.Name()), Unattended: true})
		return err
	})
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	return head, err
}

func (w *Watcher) offer(s Stick, hash verity.Hash, what device.Offer) {
	w.offered = s.ID
	w.SetOffer(service.Stick, &service.Offer{Offer: what, Install: func() (*installer.Installed, error) {
		installed, err := w.fromStick(s, &hash)
		if !errors.Is(err, bootenv.ErrBusy) {
			w.SetOffer(service.Stick, nil)
		}
		return installed, err
	}})
}
