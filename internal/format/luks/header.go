// Package luks reads and writes the parts of LUKS2 that a volume with one segment needs.
// The Go libraries for it either cannot make a volume, run cryptsetup, or insist on a slow key derivation.
package luks

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
)

// HeaderSize is that of one copy, with its JSON. The second copy lies right behind the first.
const HeaderSize = 32 << 10

// The fields of the binary header, by their offsets.
const (
	atVersion, atSize, atSequence = 6, 8, 16
	atLabel, atAlgorithm, atSalt  = 24, 72, 104
	atUUID, atSubsystem, atOffset = 168, 208, 256
	atChecksum, atJSON            = 448, 4096
)

const (
	firstMagic, secondMagic = "LUKS\xba\xbe", "SKUL\xba\xbe"
	hashName                = "sha256"
)

var be = binary.BigEndian

// Objects has JSON objects by their numbers. Those that other programs have added pass through unchanged.
type Objects map[string]json.RawMessage

// Add stores a value under the lowest number that is free.
func (o Objects) Add(value any) {
	number := 0
	for o[strconv.Itoa(number)] != nil {
		number++
	}
	o[strconv.Itoa(number)] = encode(value)
}

// encode is for plain structs, which cannot fail.
func encode(value any) json.RawMessage {
	raw, _ := json.Marshal(value)
	return raw
}

// Header is what each copy says.
type Header struct {
	// Sequence counts the changes.
	Sequence uint64 `json:"-"`
	UUID     string `json:"-"`
	Label    string `json:"-"`

	Keyslots Objects         `json:"keyslots"`
	Tokens   Objects         `json:"tokens"`
	Segments Objects         `json:"segments"`
	Digests  Objects         `json:"digests"`
	Config   json.RawMessage `json:"config"`
}

// Segment is the encrypted part of a partition, which reaches to its end.
type Segment struct {
	Type       string `json:"type"`
	Offset     int64  `json:"offset,string"`
	Size       string `json:"size"`
	Tweak      string `json:"iv_tweak"`
	Cipher     string `json:"encryption"`
	SectorSize int    `json:"sector_size"`
}

// NewSegment has sectors of 512 bytes, since a power cut can tear any that are larger than the medium's.
func NewSegment(cipher string, offset int64) Segment {
	return Segment{Type: "crypt", Offset: offset, Size: "dynamic", Tweak: "0", Cipher: cipher, SectorSize: 512}
}

// New describes a volume whose keyslots lie between the headers and keyslotsEnd.
func New(uuid, label string, segment Segment, keyslotsEnd int64, key []byte, keyslots ...Keyslot) *Header {
	h := &Header{UUID: uuid, Label: label, Keyslots: Objects{}, Tokens: Objects{}, Segments: Objects{}, Digests: Objects{}}
	h.Config = encode(map[string]any{
		"json_size": strconv.Itoa(HeaderSize - atJSON), "keyslots_size": fmt.Sprint(keyslotsEnd - 2*HeaderSize),
		"flags": []string{"allow-discards"},
	})
	h.Segments.Add(segment)
	d := digest{kdf: newKDF(), Keyslots: []string{}, Segments: []string{"0"}}
	d.Digest, _ = d.derive(key, sha256.Size)
	for i, slot := range keyslots {
		h.Keyslots.Add(slot)
		d.Keyslots = append(d.Keyslots, strconv.Itoa(i))
	}
	h.Digests.Add(d)
	return h
}

// Describes reports whether the volume consists of just this segment.
func (h *Header) Describes(want Segment) bool {
	var got Segment
	return len(h.Segments) == 1 && json.Unmarshal(h.Segments["0"], &got) == nil && got == want
}

// Marshal returns the first copy or the second.
func (h *Header) Marshal(isSecond bool) ([]byte, error) {
	raw, body := make([]byte, HeaderSize), encode(h)
	if len(body) >= HeaderSize-atJSON {
		return nil, errors.New("the LUKS2 header is full")
	}
	copy(raw, firstMagic)
	if isSecond {
		copy(raw, secondMagic)
		be.PutUint64(raw[atOffset:], HeaderSize)
	}
	be.PutUint16(raw[atVersion:], 2)
	be.PutUint64(raw[atSize:], HeaderSize)
	be.PutUint64(raw[atSequence:], h.Sequence)
	copy(raw[atLabel:atAlgorithm-1], h.Label)
	copy(raw[atAlgorithm:], hashName)
	copy(raw[atSalt:], random(atUUID-atSalt))
	copy(raw[atUUID:atSubsystem-1], h.UUID)
	copy(raw[atJSON:], body)
	sum := sha256.Sum256(raw)
	copy(raw[atChecksum:], sum[:])
	return raw, nil
}

// Parse takes either copy. It returns nil unless that is whole.
func Parse(raw []byte) *Header {
	hasMagic := bytes.HasPrefix(raw, []byte(firstMagic)) || bytes.HasPrefix(raw, []byte(secondMagic))
	if len(raw) != HeaderSize || !hasMagic || be.Uint16(raw[atVersion:]) != 2 {
		return nil
	}
	unsummed := bytes.Clone(raw)
	clear(unsummed[atChecksum:][:64])
	if sum := sha256.Sum256(unsummed); !bytes.HasPrefix(raw[atChecksum:], sum[:]) {
		return nil
	}
	h := &Header{
		Sequence: be.Uint64(raw[atSequence:]),
		UUID:     string(beforeZero(raw[atUUID:atSubsystem])), Label: string(beforeZero(raw[atLabel:atAlgorithm])),
	}
	if json.Unmarshal(beforeZero(raw[atJSON:]), h) != nil || h.Tokens == nil {
		return nil
	}
	return h
}

func beforeZero(field []byte) []byte {
	text, _, _ := bytes.Cut(field, []byte{0})
	return text
}

func random(size int) []byte {
	content := make([]byte, size)
	_, _ = rand.Read(content)
	return content
}
