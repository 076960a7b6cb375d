// Package text handles text that comes from outside: files as editors save
// them, and strings on their way to a terminal or a log.
package text

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

// Decode returns a text file as UTF-8 with plain line feeds. It follows a
// byte-order mark, and does not guess at other encodings.
func Decode(raw []byte) (string, error) {
	s := string(bytes.TrimPrefix(raw, []byte("\xef\xbb\xbf")))
	switch {
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}):
		s = fromUTF16(raw[2:], binary.LittleEndian)
	case bytes.HasPrefix(raw, []byte{0xfe, 0xff}):
		s = fromUTF16(raw[2:], binary.BigEndian)
	}
	if strings.ContainsRune(s, 0) {
		return "", errors.New("holds NUL bytes, so it is binary or UTF-16 without a byte-order mark: save it as UTF-8 text")
	}
	s = strings.ReplaceAll(strings.ReplaceAll(s, "\r\n", "\n"), "\r", "\n")
	for i, line := range strings.Split(s, "\n") {
		if !utf8.ValidString(line) {
			return "", fmt.Errorf("line %d is not UTF-8: save the file as UTF-8 text", i+1)
		}
	}
	return s, nil
}

// MaxFileSize bounds a file that people write, such as a configuration or a key.
const MaxFileSize = 1 << 20

// ReadFile reads and decodes such a file.
func ReadFile(path string) (string, error) {
	raw, err := ReadSmall(path)
	if err != nil {
		return "", err
	}
	content, err := Decode(raw)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return content, nil
}

// ReadSmall is os.ReadFile, but does not take in an image that was named by mistake.
func ReadSmall(path string) ([]byte, error) { return ReadUpTo(path, MaxFileSize) }

// ReadUpTo is ReadSmall with another limit.
func ReadUpTo(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if int64(len(raw)) > limit {
		return nil, fmt.Errorf("%s is larger than %s, so it cannot be the text file that is wanted here", path, Size(limit))
	}
	return raw, err
}

func fromUTF16(raw []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(raw)/2)
	for i := range units {
		units[i] = order.Uint16(raw[2*i:])
	}
	return string(utf16.Decode(units))
}

// Line escapes whatever in s could start a new line or drive a terminal.
func Line(s string) string {
	var out strings.Builder
	for _, r := range s {
		if unicode.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// Size formats a byte count for people.
func Size(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	value, unit := float64(n)/1024, 0
	for value >= 1024 {
		value /= 1024
		unit++
	}
	return fmt.Sprintf("%.1f %ciB", value, "KMGTPE"[unit])
}

// ParseSize reads a size like 512M. Its units are powers of 1024.
func ParseSize(value string) (int64, error) {
	number := strings.TrimSuffix(strings.TrimSuffix(strings.ToUpper(strings.TrimSpace(value)), "B"), "I")
	unit := int64(1)
	if n := len(number); n > 0 && strings.Contains("KMGT", number[n-1:]) {
		unit, number = 1024<<(10*strings.Index("KMGT", number[n-1:])), number[:n-1]
	}
	count, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	size := count * float64(unit)
	if fits := size >= 0 && size < 1<<60; err != nil || !fits {
		return 0, fmt.Errorf("%q is not a size: write it like 4096, 512M or 1.5G", value)
	}
	return int64(size), nil
}

// Nearest returns a hint at the valid name that is most like a wrong one.
func Nearest(wrong string, valid []string) string {
	if len(valid) == 0 {
		return "there is none"
	}
	nearest := slices.MinFunc(valid, func(a, b string) int {
		return cmp.Or(cmp.Compare(distance(wrong, a), distance(wrong, b)), strings.Compare(a, b))
	})
	return fmt.Sprintf("did you mean %q?", nearest)
}

// IsNear reports whether a wrong name could be a slip for one of the valid ones.
func IsNear(wrong string, valid []string) bool {
	return slices.ContainsFunc(valid, func(name string) bool { return 2*distance(wrong, name) <= len(wrong) })
}

func distance(a, b string) int {
	const longest = 100
	return levenshtein.ComputeDistance(strings.ToLower(a[:min(len(a), longest)]), strings.ToLower(b[:min(len(b), longest)]))
}
