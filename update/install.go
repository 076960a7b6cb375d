package update

import (
	"context"
	"io"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/install/subscription"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/exitcode"
)

// InstallOptions adjusts one install.
type InstallOptions struct {
	// Source says where the bundle is from, for the audit log. InstallURL sets it.
	Source string
	// BundleHash, if set, must match too.
	BundleHash *verity.Hash
	// AllowDowngrade accepts a version that is not newer, but none below the floor.
	AllowDowngrade bool
	// Force accepts an image that failed before.
	Force bool
	// AdjustHTTP, if set, may change the settings for this download.
	AdjustHTTP func(*HTTPSettings) error
	// Progress, if set, is called often, on the caller's goroutine.
	Progress func(Progress)
	// Retrying, if set, is told of each network fault that will be retried, on any goroutine.
	Retrying func(fault error, pause time.Duration)
	// Identity is a file of age keys, in place of the configuration's, for an encrypted bundle.
	Identity string
	// Unattended is for a bundle that nobody chose. It must be newer than what the other
	// slot holds too, and BundleHash never stands in for its signature.
	Unattended bool
	// Supersede lets such a bundle take the place of a newer one in the other slot.
	Supersede bool
	// DownloadOnly writes the image to the other slot, which still counts as empty, and installs no component. A later install finds it all there.
	DownloadOnly bool
}

// HTTPSettings is the [http] table of the configuration, whose keys docs/configuration.md describes. Its fields are:
//
//	MaxRetries, Connections                           int
//	RetryInitialBackoff, RetryMaxBackoff, IdleTimeout struct{ time.Duration }
//	RateLimit, MinRate                                struct{ Bytes int64 } // for each second
//	DisableRangeQueries                               bool
//	Proxy, Origin, BasicAuth                          string
//	Headers, Cookies                                  []string
//	CA, ClientCert, ClientKey                         string // paths
//	BasicAuthFile, HeadersFile                        string // paths
//
// It stays an alias, since it is also part of the configuration that package archive returns.
type HTTPSettings = config.HTTP

// Installed describes a finished install.
type Installed struct {
	// Slot is empty, and Tries 0, after a bundle without a root image, which needs no reboot.
	Slot    bootenv.Slot `json:"slot"`
	Version string       `json:"version"`
	Tries   int          `json:"tries"`
	// Components counts the files, single slots, handlers and applications that were updated.
	Components int `json:"components,omitempty"`
	// ComponentNames has those, like "app:web, file:/data/model.bin".
	ComponentNames string `json:"component_names,omitempty"`
	// Fetched counts the bytes taken from the source, Reused those of the image
	// that came from a slot, and Written those that went to the slot.
	Fetched int64 `json:"fetched"`
	Reused  int64 `json:"reused"`
	Written int64 `json:"written"`
	// Warning tells of components that were left out, of a boot state that is not kept safely, and of risks to the user's files.
	Warning string `json:"warning,omitempty"`
}

// Progress tells how far an install is.
type Progress struct {
	// Phase is "idle", "offered", "checking", "scanning", "writing", "verifying", "downloaded", "installed" or "failed".
	Phase string `json:"phase"`
	// Done and Total are the phase's bytes.
	Done  int64 `json:"done"`
	Total int64 `json:"total"`

	// Payload is like "rootfs" or "handler:mcu", where the phase is about one.
	Payload string `json:"payload,omitempty"`
	Version string `json:"version,omitempty"`
	Source  string `json:"source,omitempty"`
	Error   string `json:"error,omitempty"`
}

// Subscription is what is remembered of a channel between polls. Its zero value is ready for use.
type Subscription struct {
	// Warn, if set, is told what went wrong without being an error.
	Warn func(message string)

	inner subscription.Subscription
}

// Forgive has the next poll try again the files that were damaged on the server, without waiting.
func (s *Subscription) Forgive() { s.inner.Forgive() }

// Offer is a release that the device could install.
type Offer struct {
	Version string `json:"version"`
	Source  string `json:"source"`
	Notes   string `json:"release_notes,omitempty"`
	// ComponentNames is set for a release without a root image, like "app:web".
	ComponentNames string `json:"component_names,omitempty"`
	// Size is the most that it takes to download, and 0 if that is unknown.
	Size int64 `json:"size,omitempty"`
}

// ErrVetoed means that a "before" hook failed.
var ErrVetoed = exitcode.ErrVetoed

// Install writes a bundle to the slot that is not booted, and arms it. If source
// is a regular file, all of it is checked before the slot is touched. After an
// error, the device boots the slot that it runs now.
func (d *Device) Install(ctx context.Context, source io.Reader, options InstallOptions) (Installed, error) {
	installed, err := installer.From(ctx, d.inner, source, options.internal())
	return Installed(installed), err
}

// InstallURL is Install from a static web server. Where that serves ranges, it
// fetches only what neither slot holds, so repeating it resumes.
func (d *Device) InstallURL(ctx context.Context, address string, options InstallOptions) (Installed, error) {
	installed, err := installer.FromURL(ctx, d.inner, address, options.internal())
	return Installed(installed), err
}

// Examine reads only a bundle's head, and returns it if it is trusted. The error
// says why Install would refuse it, as far as the head tells.
func (d *Device) Examine(ctx context.Context, source io.Reader, options InstallOptions) (*manifest.Head, error) {
	return installer.Examine(ctx, d.inner, source, options.internal())
}

// ExamineURL is Examine for a bundle on a server.
func (d *Device) ExamineURL(ctx context.Context, address string, options InstallOptions) (*manifest.Head, error) {
	return installer.ExamineURL(ctx, d.inner, address, options.internal())
}

// CheckChannel returns the newest release that the channel has for this device, or nil.
func (d *Device) CheckChannel(ctx context.Context, s *Subscription) (*Offer, error) {
	offer, err := subscription.Check(ctx, d.inner, s.internal())
	return (*Offer)(offer), err
}

// InstallFromChannel installs the newest release that the device accepts, in the
// cheapest way. It returns nil if there is none to try.
func (d *Device) InstallFromChannel(ctx context.Context, s *Subscription, options InstallOptions) (*Installed, error) {
	installed, err := subscription.Install(ctx, d.inner, s.internal(), options.internal())
	return (*Installed)(installed), err
}

// Announce publishes p on a running device, so that Announced returns it in any program there.
func (d *Device) Announce(p Progress) { d.inner.Announce(device.Progress(p)) }

// Announced returns the latest progress of any program's install on a running device.
func (d *Device) Announced() (p Progress, ok bool) {
	latest, ok := d.inner.Announced()
	return Progress(latest), ok
}
