package vault

import (
	"cmp"
	"crypto/rand"
	"fmt"

	"github.com/twinboot/twinboot/internal/format/luks"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// Cipher is a way to encrypt the volume.
type Cipher struct {
	// Spec is the name that the kernel and LUKS2 know it by.
	Spec    string
	KeySize int
	// Algorithms has the names of what the kernel needs for it.
	Algorithms []string
}

// CipherNamed takes a value of data.cipher.
func CipherNamed(name string) Cipher {
	if name == "adiantum" {
		return Cipher{"xchacha12,aes-adiantum-plain64", 32, []string{"aes", "xchacha12", "nhpoly1305", "adiantum"}}
	}
	return Cipher{"aes-xts-plain64", 64, []string{"aes", "ecb", "xts"}}
}

// NewKey returns a random key.
func (c Cipher) NewKey() []byte {
	key := make([]byte, c.KeySize)
	_, _ = rand.Read(key)
	return key
}

// Uses reports whether the header describes the volume that this cipher makes. Nothing authenticates
// a header, so it is only compared with the settings, and never followed.
func (v *Vault) Uses(c Cipher) bool { return v.header.Describes(luks.NewSegment(c.Spec, DataOffset)) }

// HasKey reports whether key is the volume's.
func (v *Vault) HasKey(key []byte) bool { return v.header.HasKey(key) }

// Create writes the keyslots and the header of a volume whose file system is there already.
// So a partition with a header always has a file system.
func Create(partition blockdev.Device, c Cipher, key []byte, seal Seal, escrow []string, provisioned string) error {
	var keyslots []luks.Keyslot
	var wear error
	for _, offset := range keyslotPlaces {
		slot, content, err := luks.NewKeyslot(offset, key, saltFor(key, offset), recoveryKeyFor(key))
		if err != nil {
			return err
		}
		if err := blockdev.WriteChecked(partition, content, offset); err != nil {
			wear = cmp.Or(wear, err)
			continue
		}
		keyslots = append(keyslots, slot)
	}
	if len(keyslots) == 0 {
		return fmt.Errorf("no keyslot can be written: %w", wear)
	}
	id, _ := blockdev.NewUUID()
	uuid := fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
	v := readCopies(partition)
	v.header = luks.New(uuid, "twinboot-data", luks.NewSegment(c.Spec, DataOffset), spareOffset, key, keyslots...)
	for _, leftover := range v.whole() {
		v.header.Sequence = max(v.header.Sequence, leftover.Sequence)
	}
	v.putSeals([]Seal{seal})
	v.putToken(token{Type: provisionedType, Message: voucher(key, provisioned)})
	if err := v.putEscrow(key, escrow); err != nil {
		return err
	}
	return v.store()
}
