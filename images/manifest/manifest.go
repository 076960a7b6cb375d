// Package manifest reads and writes the signed head of a bundle, as
// docs/bundle-format.md specifies. It is apart from package bundle so that init
// can check a slot without linking a decompressor.
package manifest

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/text"
	"github.com/twinboot/twinboot/internal/version"
)

// Format is the version of the bundle format.
const Format = 1

// RootName is the name of the payload that goes to a root slot.
const RootName = "rootfs"

// Limits of the format.
const (
	MaxImageSize = 256 << 30
	MaxIndexSize = 32 << 20
	MaxWindow    = 8 << 20
	maxPayloads  = 64
)

// The ways in which a bundle can be at fault.
var (
	ErrNotBundle   = errors.New("not a twinboot bundle")
	ErrTruncated   = errors.New("truncated bundle")
	ErrDamaged     = errors.New("damaged bundle")
	ErrUntrusted   = errors.New("untrusted bundle")
	ErrUnsupported = errors.New("unsupported bundle")
)

// Manifest describes a bundle, and pins the rest of it by hash.
type Manifest struct {
	Format     int    `json:"format"`
	Compatible string `json:"compatible"`
	Version    string `json:"version"`
	// Floor becomes the device's version floor once this bundle is confirmed.
	Floor string `json:"floor,omitempty"`
	// Requires names features without which a reader must refuse the bundle.
	Requires []string `json:"requires,omitempty"`
	// Keys, if any, are the ones that the image trusts in place of earlier keys.
	Keys     []ed25519.PublicKey `json:"keys,omitempty"`
	Payloads []Payload           `json:"payloads"`
}

// Payload is one image in a bundle.
type Payload struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
	// Hash is the image hash: the root of the image's dm-verity tree.
	Hash verity.Hash `json:"hash"`
	// Window bounds the memory that one segment needs.
	Window    int64       `json:"window"`
	IndexSize int64       `json:"index_size"`
	IndexHash verity.Hash `json:"index_hash"`
	DataSize  int64       `json:"data_size"`
	// Base is set in a static delta, which then requires FeatureDelta.
	Base *Base `json:"base,omitempty"`
	// Contents is absent if the image is not a file system that the bundler could read.
	Contents *Contents `json:"contents,omitempty"`
}

// FeatureDelta is required by a bundle that takes blocks from the image that a device runs.
const FeatureDelta = "delta"

// Base names the image that a static delta applies to.
type Base struct {
	Version string      `json:"version"`
	Size    int64       `json:"size"`
	Hash    verity.Hash `json:"hash"`
}

// Contents is what an installer needs to know of a root image before it writes it.
type Contents struct {
	Filesystem string `json:"filesystem"`
	// Modules lists the kernel releases that have modules in the image.
	Modules []string `json:"modules,omitempty"`
	// Kernel is set if the image brings a kernel and an initramfs.
	Kernel *Kernel `json:"kernel,omitempty"`
}

// Kernel describes an image's own kernel.
type Kernel struct {
	// Release is empty if the kernel's file does not tell.
	Release string `json:"release,omitempty"`
}

// CheckModules refuses an image that has modules, but none for the kernel that
// will run it. An unknown release passes.
func (c *Contents) CheckModules(release string) error {
	if c == nil || release == "" || len(c.Modules) == 0 || slices.Contains(c.Modules, release) {
		return nil
	}
	return fmt.Errorf("the image has modules for kernel %s, but will run on %s: build it with that kernel's modules", strings.Join(c.Modules, ", "), release)
}

// Root returns the root payload, or nil.
func (m *Manifest) Root() *Payload {
	if i := slices.IndexFunc(m.Payloads, func(p Payload) bool { return p.Name == RootName }); i >= 0 {
		return &m.Payloads[i]
	}
	return nil
}

// NamesKeys reports whether the manifest lists keys, all of them usable.
func (m *Manifest) NamesKeys() bool {
	return len(m.Keys) > 0 && !slices.ContainsFunc(m.Keys, func(k ed25519.PublicKey) bool { return len(k) != ed25519.PublicKeySize })
}

// CheckRelease reports a mistake in the fields that a publisher chooses.
func (m *Manifest) CheckRelease() error {
	if m.Compatible == "" || len(m.Compatible) > 128 || text.Line(m.Compatible) != m.Compatible {
		return fmt.Errorf("compatible must be 1 to 128 printable characters, not %.140q", m.Compatible)
	}
	if err := version.Check(m.Version); err != nil || m.Floor == "" {
		return err
	}
	if err := version.Check(m.Floor); err != nil {
		return fmt.Errorf("floor: %w", err)
	}
	if version.Compare(m.Floor, m.Version) > 0 {
		return fmt.Errorf("the floor %s is above the bundle's own version %s", m.Floor, m.Version)
	}
	return nil
}

// Check reports whether a reader that knows the given features can use the manifest.
func (m *Manifest) Check(features ...string) error {
	const hint = "install a release with a newer twinctl first"
	if m.Format != Format {
		return fmt.Errorf("%w: it has format %d, and this program reads format %d: %s", ErrUnsupported, m.Format, Format, hint)
	}
	for _, feature := range m.Requires {
		if !slices.Contains(features, feature) {
			return fmt.Errorf("%w: it requires the feature %.64q: %s", ErrUnsupported, feature, hint)
		}
	}
	if err := m.checkFields(); err != nil {
		return fmt.Errorf("%w: manifest: %w", ErrDamaged, err)
	}
	return nil
}

func (m *Manifest) checkFields() error {
	if err := m.CheckRelease(); err != nil {
		return err
	}
	if len(m.Keys) > 0 && !m.NamesKeys() {
		return errors.New("a key is not 32 bytes long")
	}
	var problem error
	within := func(what string, value, low, high int64) {
		if problem == nil && (value < low || value > high) {
			problem = fmt.Errorf("%s is %d, outside the limits of %d to %d", what, value, low, high)
		}
	}
	within("the payload count", int64(len(m.Payloads)), 1, maxPayloads)
	for _, p := range m.Payloads {
		within("size", p.Size, 1, MaxImageSize)
		within("window", p.Window, verity.BlockSize, MaxWindow)
		within("index_size", p.IndexSize, 1, MaxIndexSize)
		within("data_size", p.DataSize, 0, 2*MaxImageSize)
		if p.Base != nil {
			within("the base's size", p.Base.Size, 1, MaxImageSize)
			if !slices.Contains(m.Requires, FeatureDelta) {
				return errors.New("it has a base, and does not require deltas")
			}
		}
	}
	return problem
}
