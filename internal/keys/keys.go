// Package keys reads and writes Ed25519 public keys. It avoids crypto/x509,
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
	"os"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/text"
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
	ids := make([]string, len(s))
	for i, key := range s {
		ids[i] = ID(key)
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
func ID(key ed25519.PublicKey) string {
	sum := sha256.Sum256(key)
	return hex.EncodeToString(sum[:8])
}

// Load reads every public key in the named files.
func Load(paths ...string) (Set, error) {
	var all Set
	for _, path := range paths {
		raw, err := os.ReadFile(path)
		if err != nil {
			return nil, fmt.Errorf("public key: %w", err)
		}
		set, err := Parse(raw)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		all = append(all, set...)
	}
	return all, nil
}

// Parse reads one or more public keys: in PEM, or one in base64 on each line.
func Parse(raw []byte) (Set, error) {
	if content, err := text.Decode(raw); err == nil && !strings.Contains(content, "-----") {
		return parseLines(content)
	}
	blocks, err := Blocks(raw)
	if err != nil {
		return nil, err
	}
	var set Set
	for _, block := range blocks {
		if strings.Contains(block.Type, "PRIVATE") {
			return nil, errors.New("is a private key, which must stay off devices: use the .pub file")
		}
		key, ok := bytes.CutPrefix(block.Bytes, spkiPrefix)
		if !ok || len(key) != ed25519.PublicKeySize {
			return nil, errors.New("is not an Ed25519 public key: make one with `twinboot keygen`")
		}
		set = append(set, key)
	}
	return set, nil
}

func parseLines(content string) (set Set, _ error) {
	for i, line := range strings.Split(content, "\n") {
		if line, _, _ = strings.Cut(line, "#"); strings.TrimSpace(line) == "" {
			continue
		}
		key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimSpace(line), "="))
		if key = bytes.TrimPrefix(key, spkiPrefix); err != nil || len(key) != ed25519.PublicKeySize {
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
		if block, rest = pem.Decode(rest); block == nil {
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
