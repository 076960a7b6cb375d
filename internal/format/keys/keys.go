// Package keys reads and writes public keys. It avoids crypto/x509,
// which would add its network stack to init.
package keys

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
)

// spkiPrefix is all of an Ed25519 SubjectPublicKeyInfo but the key (RFC 8410).
var spkiPrefix = []byte{0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00}

// Set is a list of trusted keys.
type Set []ed25519.PublicKey

// Has reports whether key is in the set.
func (s Set) Has(key ed25519.PublicKey) bool {
	return slices.ContainsFunc(s, func(k ed25519.PublicKey) bool { return k.Equal(key) })
}

// Equal reports whether both sets trust the same keys.
func (s Set) Equal(other Set) bool {
	covers := func(a, b Set) bool {
		return !slices.ContainsFunc(b, func(k ed25519.PublicKey) bool { return !a.Has(k) })
	}
	return covers(s, other) && covers(other, s)
}

// String lists the keys' identifiers.
func (s Set) String() string {
	var ids []string
	for _, key := range s {
		if !slices.Contains(ids, ID(key)) {
			ids = append(ids, ID(key))
		}
	}
	return strings.Join(ids, ", ")
}

// PEM encodes the keys, one block each.
func (s Set) PEM() []byte {
	var out []byte
	for _, key := range s {
		out = append(out, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: slices.Concat(spkiPrefix, key)})...)
	}
	return out
}

// ID is a short name for a key, for messages only.
func ID(key []byte) string {
	sum := sha256.Sum256(key)
	return hex.EncodeToString(sum[:8])
}

// Load reads every public key in the named files.
func Load(paths ...string) (all Ring, _ error) {
	for _, path := range paths {
		raw, err := text.ReadSmall(path)
		if err != nil {
			return Ring{}, fmt.Errorf("public key: %w", err)
		}
		ring, err := Parse(raw)
		if err != nil {
			return Ring{}, fmt.Errorf("%s: %w", path, err)
		}
		all = all.With(ring)
	}
	return all, nil
}

// Parse reads one or more public keys: in PEM, or one in base64 on each line.
func Parse(raw []byte) (ring Ring, err error) {
	if content, err := text.Decode(raw); err == nil && !strings.Contains(content, "-----") {
		ring.Set, err = parseLines(content)
		return ring, err
	}
	blocks, err := Blocks(raw)
	if err != nil {
		return Ring{}, err
	}
	for _, block := range blocks {
		switch key, ok := bytes.CutPrefix(block.Bytes, spkiPrefix); {
		case strings.Contains(block.Type, "PRIVATE"):
			return Ring{}, errors.New("is a private key, which must stay off devices: use the .pub file")
		case ok && len(key) == ed25519.PublicKeySize:
			ring.Set = append(ring.Set, key)
		case block.Type == "PUBLIC KEY" && bytes.Contains(block.Bytes, rsaAlgorithm):
			if err := checkRSA(block.Bytes); err != nil {
				return Ring{}, err
			}
			ring.Strux = append(ring.Strux, block.Bytes)
		default:
			return Ring{}, errors.New("is not an Ed25519 public key, nor for Strux an RSA one in SPKI form: make one with `twinboot keygen`")
		}
	}
	return ring, nil
}

func parseLines(content string) (set Set, _ error) {
	for i, line := range strings.Split(content, "\n") {
		line, _, _ = strings.Cut(line, "#")
		if strings.TrimSpace(line) == "" {
			continue
		}
		key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimSpace(line), "="))
		key = bytes.TrimPrefix(key, spkiPrefix)
		if err != nil || len(key) != ed25519.PublicKeySize {
			return nil, fmt.Errorf("is not PEM, and line %d is not an Ed25519 public key in base64", i+1)
		}
		set = append(set, key)
	}
	if len(set) == 0 {
		return nil, errors.New("holds no key: make one with `twinboot keygen`")
	}
	return set, nil
}

// Blocks returns the PEM blocks of a key file, however it was saved or indented.
func Blocks(raw []byte) ([]*pem.Block, error) {
	content, err := text.Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("is not a PEM key: %w", err)
	}
	var rest []byte
	for line := range strings.Lines(content) {
		rest = append(append(rest, strings.TrimSpace(line)...), '\n')
	}
	var blocks []*pem.Block
	for {
		var block *pem.Block
		block, rest = pem.Decode(rest)
		if block == nil {
			break
		}
		blocks = append(blocks, block)
	}
	switch {
	case len(blocks) != strings.Count(content, "-----BEGIN"):
		return nil, errors.New("has a damaged PEM block: copy the file again")
	case len(blocks) == 0:
		return nil, errors.New("holds no PEM key: make one with `twinboot keygen`")
	}
	return blocks, nil
}
