// Package manifest reads and writes the signed head of a bundle, as
// docs/bundle-format.md specifies. It is apart from package bundle so that init
// can check a slot without linking a decompressor.
package manifest

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/base/version"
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
	MaxPayloads  = 64
	// MaxEnvelopesSize has room for over 20000 X25519 recipients.
	MaxEnvelopesSize = 2 << 20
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
	// Encryption is set in a bundle that requires FeatureEncryption.
	Encryption *Encryption `json:"encryption,omitempty"`
	// BuiltFor and Attachments are for build hosts. No device reads them.
	BuiltFor    *BuiltFor    `json:"built_for,omitempty"`
	Attachments []Attachment `json:"attachments,omitempty"`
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
	// To is absent for the image of an A/B slot, which Name then names.
	To *Destination `json:"to,omitempty"`
}

// The features that a bundle may require.
const (
	// FeatureDelta is for one that takes blocks from what a device has.
	FeatureDelta = "delta"
	// FeaturePayloads is for one that has anything but one root image.
	FeaturePayloads   = "payloads"
	FeatureEncryption = "encryption"
	// FeaturePatches is for a delta in the smaller form that follows code as it moves.
	FeaturePatches = "patches"
)

// Encryption describes the age files that follow the head. Each holds the key to the rest.
type Encryption struct {
	Recipients    int     `json:"recipients"`
	EnvelopeSizes []int64 `json:"envelope_sizes"`
	// EnvelopesHash and BodyHash cover all of the bundle after the head, as it is stored.
	EnvelopesHash verity.Hash `json:"envelopes_hash"`
	BodyHash      verity.Hash `json:"body_hash"`
}

// Size is the length of all envelopes.
func (e *Encryption) Size() (size int64) {
	if e != nil {
		for _, n := range e.EnvelopeSizes {
			size += n
		}
	}
	return size
}

// Base names the image that a static delta applies to.
type Base struct {
	Version string      `json:"version"`
	Size    int64       `json:"size"`
	Hash    verity.Hash `json:"hash"`
}

// Contents is what an installer needs to know of a root image before it writes it.
type Contents struct {
	Filesystem string `json:"filesystem"`
	// SmallBlocks is the file system's block size, if that is under 4096 bytes and matters to Linux.
	SmallBlocks int64 `json:"small_blocks,omitempty"`
	// Modules lists the kernel releases that have modules in the image.
	Modules []string `json:"modules,omitempty"`
	// Kernel is set if the image brings a kernel and an initramfs.
	Kernel *Kernel `json:"kernel,omitempty"`
	// LiftsReadOnly is true if the image's twinctl can install into a slot that init has made read-only.
	LiftsReadOnly bool `json:"lifts_read_only,omitempty"`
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

// CheckBlocks refuses a file system whose blocks are smaller than those of the device below it.
func (c *Contents) CheckBlocks(deviceBlock int64) error {
	if c == nil || c.SmallBlocks == 0 || c.SmallBlocks >= deviceBlock {
		return nil
	}
	return fmt.Errorf("the image has blocks of %d bytes, which cannot be mounted with verity or on sectors of %d: make it with `-b 4096`", c.SmallBlocks, deviceBlock)
}

// Root returns the root payload, or nil.
func (m *Manifest) Root() *Payload { return m.Slot(RootName) }

// Slot returns the image for a member of the slot group, or nil.
func (m *Manifest) Slot(name string) *Payload {
	if i := slices.IndexFunc(m.Payloads, func(p Payload) bool { return p.Name == name && p.To == nil }); i >= 0 {
		return &m.Payloads[i]
	}
	return nil
}

// ImageHash identifies what the bundle puts into a slot group: the root's image hash, if that is all.
func (m *Manifest) ImageHash() verity.Hash {
	return m.groupHash(func(p Payload) verity.Hash { return p.Hash })
}

// BaseHash is the ImageHash of the release that a delta applies to, if that had the same members.
func (m *Manifest) BaseHash() verity.Hash {
	return m.groupHash(func(p Payload) verity.Hash { return cmp.Or(p.Base, &Base{}).Hash })
}

func (m *Manifest) groupHash(of func(Payload) verity.Hash) verity.Hash {
	images := slices.DeleteFunc(slices.Clone(m.Payloads), func(p Payload) bool { return p.To != nil })
	if len(images) == 1 {
		return of(images[0])
	}
	slices.SortFunc(images, func(a, b Payload) int { return strings.Compare(a.Name, b.Name) })
	var lines []byte
	for _, p := range images {
		lines = fmt.Appendf(lines, "%s %s\n", p.Name, of(p))
	}
	return sha256.Sum256(lines)
}

// IsDelta reports whether any payload needs a base.
func (m *Manifest) IsDelta() bool {
	return slices.ContainsFunc(m.Payloads, func(p Payload) bool { return p.Base != nil })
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
	if !slices.Contains(m.Requires, FeaturePayloads) && (len(m.Payloads) != 1 || m.Root() == nil) {
		return fmt.Errorf("%w: it has payloads other than one root image", ErrUnsupported)
	}
	if err := m.CheckPayloads(); err != nil && !errors.Is(err, ErrUnsupported) {
		return fmt.Errorf("%w: manifest: %w", ErrDamaged, err)
	} else if err != nil {
		return fmt.Errorf("%w: %s", err, hint)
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
	within("the payload count", int64(len(m.Payloads)), 1, MaxPayloads)
	if (m.Encryption != nil) != slices.Contains(m.Requires, FeatureEncryption) {
		return errors.New("it is encrypted and does not require that, or the reverse")
	}
	for _, size := range cmp.Or(m.Encryption, &Encryption{}).EnvelopeSizes {
		within("an envelope's size", size, 1, MaxEnvelopesSize)
	}
	within("the envelopes' size", m.Encryption.Size(), 0, MaxEnvelopesSize)
	var indexes int64
	for _, p := range m.Payloads {
		within("size", p.Size, 1, MaxImageSize)
		within("window", p.Window, verity.BlockSize, MaxWindow)
		within("index_size", p.IndexSize, 1, MaxIndexSize)
		indexes += p.IndexSize
		within("the size of all indexes", indexes, 1, MaxIndexSize)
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
