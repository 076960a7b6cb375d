// Package subscription polls a channel, and installs the release that it has for this device.
package subscription

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/ratchet"
	"github.com/twinboot/twinboot/internal/state/config"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/exitcode"
)

// Subscription is what is remembered of a channel between polls. Its zero value is ready for use.
type Subscription struct {
	// Warn, if set, is told what went wrong without being an error.
	Warn func(message string)

	// Contacted, if set, is told how each request for the index has ended.
	Contacted func(err error)

	document fetch.Document
	serials  map[string]int64
	// damaged has the files that cost bytes and then failed, by URL.
	damaged map[string]*pause
}

// A pause keeps a damaged file from being fetched at every poll. It is forgotten with the process.
type pause struct{ length, left int }

// Forgive has the next install try every file again.
func (s *Subscription) Forgive() { s.damaged = nil }

func (s *Subscription) warnf(format string, args ...any) {
	if s.Warn != nil {
		s.Warn(fmt.Sprintf(format, args...))
	}
}

func (s *Subscription) skips(file channel.File) bool {
	p := s.damaged[file.URL]
	if p == nil || p.left == 0 {
		return false
	}
	p.left--
	return true
}

func (s *Subscription) noteDamage(file channel.File) {
	const longest = 16
	length := 1
	if p := s.damaged[file.URL]; p != nil {
		length = min(2*p.length, longest)
	} else if s.damaged == nil {
		s.damaged = map[string]*pause{}
	}
	s.damaged[file.URL] = &pause{length, length}
}

// NamesOf returns an Offer's ComponentNames.
func NamesOf(components map[string]string) string {
	return strings.Join(slices.Sorted(maps.Keys(components)), ", ")
}

// Check returns the newest release that the channel has for this device, or nil.
func Check(ctx context.Context, d *device.Device, s *Subscription) (*device.Offer, error) {
	releases, err := poll(ctx, d, s)
	if len(releases) == 0 {
		return nil, err
	}
	state, _, err := d.Load()
	newest := releases[0]
	return &device.Offer{
		Version: newest.Version, Source: fetch.Redact(d.Config.Channel.URL), Notes: newest.Notes,
		ComponentNames: NamesOf(newest.Components), Size: newest.Ways(state)[0].Size,
	}, err
}

// Install installs the newest release that the device accepts, in the
// cheapest way. It returns nil if there is none to try.
func Install(ctx context.Context, d *device.Device, s *Subscription, options installer.InstallOptions) (*installer.Installed, error) {
	return InstallApproved(ctx, d, s, nil, options)
}

// InstallApproved is Install for one offer, unless that is nil. An older release of the same kind may be a step towards it.
func InstallApproved(ctx context.Context, d *device.Device, s *Subscription, approved *device.Offer, options installer.InstallOptions) (*installer.Installed, error) {
	releases, firstErr := poll(ctx, d, s)
	state, _, err := d.Load()
	if firstErr != nil || err != nil {
		return nil, errors.Join(firstErr, err)
	}
	releases = slices.DeleteFunc(releases, func(r channel.Release) bool {
		return approved != nil && (NamesOf(r.Components) != approved.ComponentNames || version.Compare(r.Version, approved.Version) > 0)
	})
	index, _ := url.Parse(d.Config.Channel.URL)
	// The index may send the device to any server, but not with its credentials.
	options.AdjustHTTP = func(h *config.HTTP) error {
		if h.Origin == "" {
			h.Origin = fetch.Origin(index)
		}
		return nil
	}
	// An older release may be the step that brings the key, or the twinctl, for the newest.
	for _, release := range releases {
		for _, file := range release.Ways(state) {
			if s.skips(file) {
				continue
			}
			address, err := index.Parse(file.URL)
			if err != nil {
				return nil, fmt.Errorf("the index has a malformed URL for version %s", release.Title())
			}
			options.BundleHash, options.Unattended = file.BundleHash, true
			installed, err := installWithQuery(ctx, d, index, address, options)
			if errors.Is(err, manifest.ErrDamaged) || errors.Is(err, manifest.ErrTruncated) {
				s.noteDamage(file)
			}
			switch {
			case err == nil:
				if firstErr != nil {
					s.warnf("passed over %v", firstErr)
				}
				return &installed, nil
			case !exitcode.BlamesBundle(err) && !fetch.IsMissing(err) && (!fetch.IsDenied(err) || file.URL == release.URL):
				// A fault of the network is no reason to try a dearer way.
				return nil, err
			case firstErr == nil:
				firstErr = fmt.Errorf("version %s: %s: %w", release.Title(), fetch.Redact(address.String()), err)
			}
		}
	}
	return nil, firstErr
}

// installWithQuery passes the index's query, which may be a token, on to a bundle of the same origin.
func installWithQuery(ctx context.Context, d *device.Device, index, address *url.URL, options installer.InstallOptions) (installer.Installed, error) {
	if index.RawQuery != "" && address.RawQuery == "" && fetch.Origin(address) == fetch.Origin(index) {
		withQuery := *address
		withQuery.RawQuery = index.RawQuery
		// A signature in it holds only for the index, and the bundles may need none.
		if installed, err := installer.FromURL(ctx, d, withQuery.String(), options); !fetch.IsDenied(err) {
			return installed, err
		}
	}
	return installer.FromURL(ctx, d, address.String(), options)
}

func poll(ctx context.Context, d *device.Device, s *Subscription) ([]channel.Release, error) {
	address := d.Config.Channel.URL
	if address == "" {
		return nil, errors.New("no channel is configured: set channel.url")
	}
	state, _, err := d.Load()
	if err != nil {
		return nil, err
	}
	trusted, _, err := d.TrustedKeys(state)
	if err != nil {
		return nil, err
	}
	var index channel.Index
	err = installer.WithHTTP(d, d.Config.HTTP, address, func(how fetch.Options) error { return s.document.Refresh(ctx, address, how, channel.MaxSize) })
	if s.Contacted != nil && ctx.Err() == nil {
		s.Contacted(err)
	}
	if err == nil {
		if index, err = channel.Parse(s.document.Content, trusted); err == nil {
			err = checkSerial(d, s, fetch.Redact(address), index, trusted)
		}
		if err != nil && d.IsRunning() {
			d.Env.Log(audit.Entry{Event: audit.Install, Outcome: audit.Refused, Source: fetch.Redact(address), Reason: err.Error()})
		}
	}
	if err != nil {
		// What was fetched may be at fault, so the next poll asks without conditions.
		s.document = fetch.Document{}
		return nil, fmt.Errorf("%s: %w", fetch.Redact(address), err)
	}
	self := channel.Device{Channel: d.Config.Channel.Name, Compatible: d.Baked.Compatible, MachineID: d.MachineID(), State: state, Newest: d.Newest(state), Ledger: d.Components().Survey()}
	if !index.Serves(self) {
		// A misspelt name must not look like being up to date.
		s.warnf("%s has no release with a version and a bundle on channel %q for %q", fetch.Redact(address), self.Channel, self.Compatible)
	}
	releases, remark := index.For(self)
	if remark != "" {
		s.warnf("%s", remark)
		if d.IsRunning() {
			d.Env.Log(audit.Entry{Event: audit.Install, Outcome: audit.Refused, Source: fetch.Redact(address), Reason: remark})
		}
	}
	return releases, nil
}

// checkSerial refuses to go back to an older index, or from a signed one to the plain
// form. A serial counts only while its key is trusted, so retiring a key undoes what it signed.
func checkSerial(d *device.Device, s *Subscription, name string, index channel.Index, trusted keys.Set) error {
	if s.serials == nil {
		s.serials = map[string]int64{}
		if d.IsRunning() {
			s.serials = ratchet.Serials()
		}
	}
	var seen int64
	for _, key := range trusted {
		seen = max(seen, s.serials[name+" "+keys.ID(key)])
	}
	switch entry := name + " " + keys.ID(index.Signer); {
	case index.Serial < seen:
		return fmt.Errorf("the index has serial %d, and is older than one that this device has seen: "+
			"publish with --serial %d", index.Serial, seen+1)
	case index.Serial > s.serials[entry]:
		s.serials[entry] = index.Serial
		if d.IsRunning() {
			ratchet.KeepSerials(s.serials)
		}
	}
	return nil
}
