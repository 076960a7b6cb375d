package luks

import (
	"crypto/aes"
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"slices"

	"golang.org/x/crypto/xts"
)

// KeyslotSize is the room that a keyslot takes, with a key of up to 64 bytes.
const KeyslotSize = 256 << 10

const (
	stripes      = 4000
	sectorSize   = 512
	areaKeySize  = 64
	largestKey   = 64
	leastRounds  = 1000
	mostRounds   = 10_000_000
	areaCipher   = "aes-xts-plain64"
	derivingName = "pbkdf2"
)

type kdf struct {
	Type   string `json:"type"`
	Hash   string `json:"hash"`
	Rounds int    `json:"iterations"`
	Salt   []byte `json:"salt"`
}

// newKDF is as quick as LUKS2 allows, which suits only a random secret.
func newKDF() kdf { return kdf{derivingName, hashName, leastRounds, random(32)} }

func (k kdf) derive(secret []byte, size int) ([]byte, error) {
	if k.Type != derivingName || k.Hash != hashName || k.Rounds < leastRounds || k.Rounds > mostRounds {
		return nil, errors.ErrUnsupported
	}
	return pbkdf2.Key(sha256.New, string(secret), k.Salt, k.Rounds, size)
}

type digest struct {
	kdf
	Keyslots []string `json:"keyslots"`
	Segments []string `json:"segments"`
	Digest   []byte   `json:"digest"`
}

// HasKey reports whether key is the one that the segment is encrypted with.
func (h *Header) HasKey(key []byte) bool {
	for _, raw := range h.Digests {
		var d digest
		if json.Unmarshal(raw, &d) == nil && slices.Contains(d.Segments, "0") {
			sum, err := d.derive(key, sha256.Size)
			return err == nil && subtle.ConstantTimeCompare(sum, d.Digest) == 1
		}
	}
	return false
}

// Keyslot describes an area that gives the volume's key for a passphrase.
type Keyslot struct {
	Type    string `json:"type"`
	KeySize int    `json:"key_size"`
	Split   struct {
		Type    string `json:"type"`
		Stripes int    `json:"stripes"`
		Hash    string `json:"hash"`
	} `json:"af"`
	Area struct {
		Type    string `json:"type"`
		Offset  int64  `json:"offset,string"`
		Size    int64  `json:"size,string"`
		Cipher  string `json:"encryption"`
		KeySize int    `json:"key_size"`
	} `json:"area"`
	KDF kdf `json:"kdf"`
}

// NewKeyslot returns a keyslot, and the content to write at its offset. The passphrase must be as hard to guess as a key.
func NewKeyslot(offset int64, key, salt []byte, passphrase string) (slot Keyslot, content []byte, err error) {
	slot = Keyslot{Type: "luks2", KeySize: len(key), KDF: newKDF()}
	slot.KDF.Salt = salt
	slot.Split.Type, slot.Split.Stripes, slot.Split.Hash = "luks1", stripes, hashName
	// cryptsetup expects an area in whole blocks of 4 KiB.
	slot.Area.Type, slot.Area.Offset, slot.Area.Size = "raw", offset, int64(len(key)*stripes+4095)&^4095
	slot.Area.Cipher, slot.Area.KeySize = areaCipher, areaKeySize
	content, err = slot.Content(key, passphrase)
	return slot, content, err
}

// Content returns what the keyslot's area may hold. It differs each time.
func (s Keyslot) Content(key []byte, passphrase string) ([]byte, error) {
	content := random(len(key) * stripes)
	last := len(content) - len(key)
	subtle.XORBytes(content[last:], fold(content[:last], len(key)), key)
	return content, s.crypt((*xts.Cipher).Encrypt, content, passphrase)
}

// OwnKeyslots leaves out those that cryptsetup has made for a person's passphrase, which take longer to derive.
func (h *Header) OwnKeyslots() (slots []Keyslot) {
	for _, raw := range h.Keyslots {
		var slot Keyslot
		if json.Unmarshal(raw, &slot) == nil && slot.KDF.Rounds == leastRounds && slices.Contains([]int{largestKey, largestKey / 2}, slot.KeySize) {
			slots = append(slots, slot)
		}
	}
	return slots
}

// Open returns what the keyslot gives for a passphrase. That is the volume's key only if both are right.
func (s Keyslot) Open(partition io.ReaderAt, passphrase string) []byte {
	content := make([]byte, s.KeySize*stripes)
	if _, err := partition.ReadAt(content, s.Area.Offset); err != nil {
		return nil
	}
	if err := s.crypt((*xts.Cipher).Decrypt, content, passphrase); err != nil {
		return nil
	}
	last := len(content) - s.KeySize
	key := fold(content[:last], s.KeySize)
	subtle.XORBytes(key, key, content[last:])
	return key
}

func (s Keyslot) crypt(apply func(c *xts.Cipher, to, from []byte, sector uint64), content []byte, passphrase string) error {
	key, err := s.KDF.derive([]byte(passphrase), areaKeySize)
	if err != nil {
		return err
	}
	cipher, err := xts.NewCipher(aes.NewCipher, key)
	for at := 0; at < len(content) && err == nil; at += sectorSize {
		sector := content[at:][:sectorSize]
		apply(cipher, sector, sector, uint64(at/sectorSize))
	}
	return err
}

// fold is the core of LUKS's anti-forensic split: the key is the last stripe, XOR the fold of all the others.
func fold(content []byte, size int) []byte {
	sum := make([]byte, size)
	for stripe := range slices.Chunk(content, size) {
		subtle.XORBytes(sum, sum, stripe)
		for at := 0; at < size; at += sha256.Size {
			part := sum[at:][:sha256.Size]
			hashed := sha256.Sum256(append(be.AppendUint32(nil, uint32(at/sha256.Size)), part...))
			copy(part, hashed[:])
		}
	}
	return sum
}
