package update

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"

	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/channel"
	"github.com/twinboot/twinboot/internal/exitcode"
	"github.com/twinboot/twinboot/internal/fetch"
)

// serialsFile keeps the newest serial seen of each index.
const serialsFile = "/data/twinboot/serials.json"

// Subscription is what is remembered of a channel between polls. Its zero value is ready for use.
type Subscription struct {
	document fetch.Document
	serials  map[string]int64
}

// Offer is a release that the device could install.
type Offer struct {
	Version string `json:"version"`
	Source  string `json:"source"`
	Notes   string `json:"release_notes,omitempty"`
}

// CheckChannel returns the newest release that the channel has for this device, or nil.
func (d *Device) CheckChannel(ctx context.Context, s *Subscription) (*Offer, error) {
	releases, err := d.poll(ctx, s)
	if len(releases) == 0 {
		return nil, err
	}
	return &Offer{releases[0].Version, fetch.Redact(d.config.Channel.URL), releases[0].Notes}, nil
}

// InstallFromChannel installs the newest release that the device accepts, in the
// cheapest way. It returns nil if there is none to try.
func (d *Device) InstallFromChannel(ctx context.Context, s *Subscription, options InstallOptions) (*Installed, error) {
	releases, firstErr := d.poll(ctx, s)
	state, _, err := d.load()
	if firstErr != nil || err != nil {
		return nil, errors.Join(firstErr, err)
	}
	index, _ := url.Parse(d.config.Channel.URL)
	// The index may send the device to any server, but not with its credentials.
	options.AdjustHTTP = func(h *HTTPSettings) error {
		if h.Origin == "" {
			h.Origin = fetch.Origin(index)
		}
		return nil
	}
	// An older release may be the step that brings the key, or the twinctl, for the newest.
	for _, release := range releases {
		for _, file := range release.Ways(state) {
			address, err := index.Parse(file.URL)
			if err != nil {
				return nil, fmt.Errorf("the index has a malformed URL for version %s", release.Version)
			}
			options.BundleHash, options.hashIsHearsay = file.BundleHash, true
			installed, err := d.InstallURL(ctx, address.String(), options)
			switch code := exitcode.Of(err); {
			case err == nil:
				return &installed, nil
			case code != exitcode.BadBundle && code != exitcode.Refused && !fetch.IsMissing(err) || errors.Is(err, errVetoed):
				// A fault of the network is no reason to try a dearer way.
				return nil, err
			case firstErr == nil:
				firstErr = fmt.Errorf("version %s: %w", release.Version, err)
			}
		}
	}
	return nil, firstErr
}

func (d *Device) poll(ctx context.Context, s *Subscription) ([]channel.Release, error) {
	address := d.config.Channel.URL
	if address == "" {
		return nil, errors.New("no channel is configured: set channel.url")
	}
	state, _, err := d.load()
	if err != nil {
		return nil, err
	}
	trusted, _, err := d.trustedKeys(state)
	if err != nil {
		return nil, err
	}
	var index channel.Index
	err = d.withHTTP(d.config.HTTP, address, func(how fetch.Options) error { return s.document.Refresh(ctx, address, how, channel.MaxSize) })
	if err == nil {
		index, err = channel.Parse(s.document.Content, trusted)
	}
	if err == nil {
		err = d.checkSerial(s, fetch.Redact(address), index.Serial)
	}
	if err != nil {
		// What was fetched may be at fault, so the next poll asks without conditions.
		s.document = fetch.Document{}
		return nil, fmt.Errorf("%s: %w", fetch.Redact(address), err)
	}
	id, _ := os.ReadFile("/etc/machine-id")
	return index.For(channel.Device{Channel: d.config.Channel.Name, Compatible: d.baked.Compatible, MachineID: strings.TrimSpace(string(id)), State: state}), nil
}

// checkSerial refuses to go back to an older index, or from a signed one to the plain form.
func (d *Device) checkSerial(s *Subscription, name string, serial int64) error {
	if s.serials == nil {
		s.serials = map[string]int64{}
		if raw, err := os.ReadFile(serialsFile); err == nil && d.bootDir != "" {
			_ = json.Unmarshal(raw, &s.serials)
		}
	}
	switch seen := s.serials[name]; {
	case serial < seen:
		return fmt.Errorf("the index has serial %d, and is older than one that this device has seen (%d): publish again", serial, seen)
	case serial > seen:
		s.serials[name] = serial
		// With /data full this is remembered only until the next boot. Updates must go on.
		if raw, err := json.Marshal(s.serials); err == nil && d.bootDir != "" {
			_ = atomicfile.Write(serialsFile, 0o644, raw)
		}
	}
	return nil
}
