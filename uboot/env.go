// Package uboot reads and writes U-Boot's formats, and makes twinboot's boot scripts.
package uboot

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strings"
)

// A copy of a redundant environment starts with a CRC-32 of its data and a counter.
const envHeaderSize = 5

// EnvCopy is one copy of a redundant environment.
type EnvCopy struct {
	Vars map[string]string
	// Counter goes up by one with each write, and wraps.
	Counter uint8
}

// ParseEnvCopy decodes a whole copy, padding included.
func ParseEnvCopy(raw []byte) (EnvCopy, error) {
	if len(raw) <= envHeaderSize || binary.LittleEndian.Uint32(raw) != crc32.ChecksumIEEE(raw[envHeaderSize:]) {
		return EnvCopy{}, errors.New("bad checksum")
	}
	env := EnvCopy{Vars: map[string]string{}, Counter: raw[4]}
	for entry := range bytes.SplitSeq(raw[envHeaderSize:], []byte{0}) {
		if len(entry) == 0 {
			break
		}
		if name, value, ok := strings.Cut(string(entry), "="); ok {
			env.Vars[name] = value
		}
	}
	return env, nil
}

// Marshal encodes the copy in size bytes.
func (e EnvCopy) Marshal(size int) ([]byte, error) {
	raw := make([]byte, envHeaderSize, size)
	for _, name := range slices.Sorted(maps.Keys(e.Vars)) {
		if strings.ContainsAny(name, "=\x00") || strings.ContainsRune(e.Vars[name], 0) {
			return nil, fmt.Errorf("variable %q cannot be stored in an environment", name)
		}
		raw = append(raw, name+"="+e.Vars[name]+"\x00"...)
	}
	if len(raw) >= size {
		return nil, fmt.Errorf("the environment needs %d bytes and has %d: delete variables with fw_setenv", len(raw)+1, size)
	}
	raw = raw[:size]
	raw[4] = e.Counter
	binary.LittleEndian.PutUint32(raw, crc32.ChecksumIEEE(raw[envHeaderSize:]))
	return raw, nil
}

// Supersedes reports whether U-Boot would take e, as the second of two valid
// copies, over the first.
func (e EnvCopy) Supersedes(first EnvCopy) bool {
	switch {
	case first.Counter == 255 && e.Counter == 0:
		return true
	case first.Counter == 0 && e.Counter == 255:
		return false
	}
	return e.Counter > first.Counter
}
