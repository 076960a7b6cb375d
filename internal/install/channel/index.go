// Package channel is the index of releases that a publisher puts beside the
// bundles, and that devices poll. docs/channels.md has its format.
package channel

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/format/keys"
)

// MaxSize bounds an index.
const MaxSize = 1 << 20

// ErrUnsigned is wrapped when no trusted key has signed an index of the signed form.
var ErrUnsigned = errors.New("it has no valid signature by a trusted key")

// Index lists what is published.
type Index struct {
	Format int `json:"format"`
	// Serial grows with each change. It is 0 in the plain form, which nobody has signed.
	Serial   int64     `json:"serial"`
	Releases []Release `json:"releases"`
	// Increments are the bundles without a root image. They are apart, so that older devices pass over them.
	Increments []Release `json:"increments,omitempty"`
	// Signer is the trusted key that Parse found on it.
	Signer ed25519.PublicKey `json:"-"`
}

// Release is one version on one channel, for one kind of device.
type Release struct {
	Channel    string `json:"channel"`
	Compatible string `json:"compatible"`
	Version    string `json:"version"`
	File
	ImageHash string `json:"image_hash,omitempty"`
	Notes     string `json:"release_notes,omitempty"`
	// Changed is the serial of the index that last changed who is offered it. It is 0 if that is unknown.
	Changed int64 `json:"changed,omitempty"`
	// Rollout is the percentage of devices that take it.
	Rollout int     `json:"rollout"`
	Deltas  []Delta `json:"deltas,omitempty"`
	// Components has the version of each that an increment brings.
	Components map[string]string `json:"components,omitempty"`
}

// File is a bundle on the server.
type File struct {
	// URL may be relative to the index's.
	URL        string       `json:"url"`
	BundleHash *verity.Hash `json:"bundle_hash,omitempty"`
	Size       int64        `json:"size"`
}

// Delta is a static delta to a release.
type Delta struct {
	FromVersion string `json:"from_version"`
	FromImage   string `json:"from_image"`
	File
}

// A document is an index with its signatures, in one file so that no cache can part them.
type document struct {
	Signed     json.RawMessage `json:"signed,omitempty"`
	Signatures []signature     `json:"signatures,omitempty"`
	// Channels is the plain form.
	Channels map[string]plainRelease `json:"channels,omitempty"`
}

type signature struct {
	Key       []byte `json:"key"`
	Signature []byte `json:"signature"`
}

type plainRelease struct {
	Version    string `json:"version"`
	Compatible string `json:"compatible"`
	URL        string `json:"bundle_url"`
	Notes      string `json:"release_notes"`
}

// message ignores the white space between tokens, so that an editor or a checkout may change that.
func message(signed []byte) []byte {
	var compact bytes.Buffer
	_ = json.Compact(&compact, signed)
	sum := sha256.Sum256(compact.Bytes())
	return append([]byte("twinboot index\x00"), sum[:]...)
}

// Sign encodes the index.
func (x Index) Sign(signers []crypto.Signer) ([]byte, error) {
	var doc document
	var err error
	if doc.Signed, err = json.Marshal(x); err != nil {
		return nil, err
	}
	for _, signer := range signers {
		signed, err := signer.Sign(nil, message(doc.Signed), crypto.Hash(0))
		if err != nil {
			return nil, err
		}
		key, _ := signer.Public().(ed25519.PublicKey)
		doc.Signatures = append(doc.Signatures, signature{key, signed})
	}
	raw, err := json.MarshalIndent(doc, "", " ")
	if len(raw) >= MaxSize {
		return nil, fmt.Errorf("the index would exceed %s: drop old releases with --keep, shorten the release notes, or use a folder for each kind of device", text.Size(MaxSize))
	}
	return append(raw, '\n'), err
}

// Parse reads either form. A signed one must be signed by a trusted key.
func Parse(raw []byte, trusted keys.Set) (Index, error) {
	var doc document
	content, err := text.Decode(raw)
	if err == nil {
		err = json.Unmarshal([]byte(content), &doc)
	}
	var syntax *json.SyntaxError
	var mistyped *json.UnmarshalTypeError
	line := func(offset int64) int { return 1 + strings.Count(content[:offset], "\n") }
	switch {
	case errors.As(err, &syntax):
		return Index{}, fmt.Errorf("it is not a channel index: line %d is not JSON: %w", line(syntax.Offset), err)
	case errors.As(err, &mistyped):
		return Index{}, fmt.Errorf("it is not a channel index: line %d cannot have a JSON %s for %q: see docs/channels.md", line(mistyped.Offset), mistyped.Value, mistyped.Field)
	case err != nil:
		return Index{}, fmt.Errorf("it is not a channel index: %w", err)
	case doc.Signed != nil:
		return doc.verified(trusted)
	case doc.Channels == nil:
		return Index{}, errors.New(`it is not a channel index: it has neither "signed" nor "channels"`)
	}
	x := Index{Format: 1}
	for name, r := range doc.Channels {
		if r.Version == "" || r.URL == "" {
			// One channel's mistake must not stop the others.
			continue
		}
		x.Releases = append(x.Releases, Release{Channel: name, Compatible: r.Compatible, Version: r.Version, File: File{URL: r.URL}, Notes: r.Notes, Rollout: 100})
	}
	return x, nil
}

func (doc document) verified(trusted keys.Set) (x Index, err error) {
	signed, tried := message(doc.Signed), keys.Set{}
	for _, s := range doc.Signatures {
		if !trusted.Has(s.Key) || tried.Has(s.Key) {
			continue
		}
		tried = append(tried, s.Key)
		if !ed25519.Verify(s.Key, signed, s.Signature) {
			continue
		}
		if err = json.Unmarshal(doc.Signed, &x); err == nil && (x.Format != 1 || x.Serial < 1) {
			err = fmt.Errorf("it has format %d and serial %d, and this program reads format 1", x.Format, x.Serial)
		}
		x.Signer = s.Key
		return x, err
	}
	if len(tried) > 0 {
		return x, fmt.Errorf("it has no valid signature, because it was edited after key %s signed it: "+
			"restore it, and change it only with `twinboot publish`", tried)
	}
	return x, fmt.Errorf("%w (%s)", ErrUnsigned, trusted)
}
