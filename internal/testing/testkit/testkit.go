// Package testkit has what tests in several packages need.
package testkit

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"flag"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"pgregory.net/rapid"
)

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Long declares a test that `make check` leaves out, by -short.
func Long(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is too long for -short")
	}
}

// Within polls a condition, and reports whether it came true before the limit.
func Within(limit time.Duration, condition func() bool) bool {
	for deadline := time.Now().Add(limit); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// Run runs another project's tool and returns its output. A missing tool fails the test.
func Run(t testing.TB, name string, args ...string) string {
	t.Helper()
	out, err := exec.Command(name, args...).CombinedOutput()
	if errors.Is(err, exec.ErrNotFound) {
		t.Fatalf("%s is missing: run `make deps`", name)
	}
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, out)
	}
	return string(out)
}

// WriteFile creates a file and its parents, and returns its path.
func WriteFile[T string | []byte](t testing.TB, path string, content T) string {
	t.Helper()
	Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Check(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

// ReadFile returns a file's content.
func ReadFile(t testing.TB, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	Check(t, err)
	return content
}

// Key derives a TEST KEY from a name. Anyone can derive it too.
func Key(name string) (ed25519.PublicKey, ed25519.PrivateKey) {
	seed := sha256.Sum256([]byte("twinboot test key " + name))
	private := ed25519.NewKeyFromSeed(seed[:])
	return private.Public().(ed25519.PublicKey), private
}

// Random returns the same incompressible bytes for the same seed.
func Random(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// Memory is a partition in memory.
type Memory struct {
	Data []byte
	// Written counts the bytes written.
	Written int64
}

// NewMemory returns size zero bytes.
func NewMemory(size int) *Memory { return &Memory{Data: make([]byte, size)} }

// Size is the length of Data.
func (m *Memory) Size() int64 { return int64(len(m.Data)) }

// Sync has nothing to flush.
func (m *Memory) Sync() error { return nil }

// ReadAt reads from Data.
func (m *Memory) ReadAt(p []byte, off int64) (int, error) {
	return bytes.NewReader(m.Data).ReadAt(p, off)
}

// WriteAt writes within Data.
func (m *Memory) WriteAt(p []byte, off int64) (int, error) {
	if off+int64(len(p)) > m.Size() {
		return 0, io.ErrShortWrite
	}
	m.Written += int64(len(p))
	return copy(m.Data[off:], p), nil
}

// Property is rapid.Check with a fixed seed, so that a failure repeats. -rapid.seed picks another.
func Property(t *testing.T, check func(*rapid.T)) {
	t.Helper()
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		Check(t, seed.Value.Set("1"))
	}
	rapid.Check(t, check)
}

// Section wraps bytes for what reads an image.
func Section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

// AsSaved returns a text as editors and other systems save it, by a name for each way.
func AsSaved(clean string) map[string][]byte {
	wide := func(order binary.AppendByteOrder) (raw []byte) {
		for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"))) {
			raw = order.AppendUint16(raw, unit)
		}
		return raw
	}
	return map[string][]byte{
		"byte-order mark": []byte("\ufeff" + clean), "UTF-16LE": wide(binary.LittleEndian), "UTF-16BE": wide(binary.BigEndian),
		"CRLF": []byte(strings.ReplaceAll(clean, "\n", "\r\n")), "trailing spaces": []byte(strings.ReplaceAll(clean, "\n", " \t\n")),
		"no last line end": []byte(strings.TrimSuffix(clean, "\n")), "blank lines": []byte("\n" + clean + "\n\n"),
	}
}

// Encodings returns what a search for a secret must look for: the secret itself, in hexadecimal, and
// the part of its base64 that does not depend on its neighbours, for each of the three alignments.
func Encodings(secret []byte) [][]byte {
	forms := [][]byte{secret, hex.AppendEncode(nil, secret)}
	for skip := range 3 {
		rest := secret[skip:]
		forms = append(forms, base64.StdEncoding.AppendEncode(nil, rest[:len(rest)/3*3]))
	}
	return forms
}
