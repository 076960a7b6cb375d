package unlock

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/twinboot/twinboot/internal/state/provisioned"
	"github.com/twinboot/twinboot/internal/state/vault"
)

// The provisioned files are encrypted under a key that comes from the volume's, so they outlast a replaced TPM, and
// nobody can slip a file into a system that has the volume open. That key is sealed too, so they outlast the volume.

// openProvisioned puts the files into the response, and a new record if the stored one is in the clear or out of date.
func (s *session) openProvisioned(v *vault.Vault, volumeKey []byte) {
	if s.provisioned.IsEmpty() {
		return
	}
	key, revealed := vault.ProvisioningKey(volumeKey), s.revealProvisioningKey()
	content, err := openUnder(key, s.provisioned.Sealed)
	switch {
	case err == nil:
		if bytes.Equal(revealed, key) {
			s.response.Content = content
			return
		}
	case !v.WasMadeWith(volumeKey, s.describeProvisioned(revealed)):
		err = errors.New("they are not the ones that /data was made with, and so wait for a reset")
	case s.provisioned.Packed != nil:
		content, err = s.provisioned.Packed, nil
	default:
		content, err = openUnder(revealed, s.provisioned.Sealed)
	}
	if err != nil {
		s.note("the provisioned files do not show: %v", err)
		return
	}
	s.response.Content = content
	sealed, err := sealUnder(s.keeper, key, content)
	if err != nil {
		s.note("the provisioned files cannot be sealed: %v", err)
	}
	s.response.Provisioned = provisioned.Record{Sealed: sealed}
}

// revealProvisioningKey returns nil if the record has no seal that opens.
func (s *session) revealProvisioningKey() (key []byte) {
	// A passing fault during a reset would hide the files until the next one.
	const attempts = 3
	blob, _ := splitSealed(s.provisioned.Sealed)
	for attempt := 0; attempt < attempts && len(blob) > 0 && key == nil; attempt++ {
		key, _ = s.keeper.reveal(blob)
	}
	return key
}

// describeProvisioned is what a new volume vouches for. Anyone can make a volume for this device, with a key
// that they know. It gets no sealed files, since its maker cannot put their earlier key in here.
func (s *session) describeProvisioned(revealed []byte) string {
	return fmt.Sprintf("%x %x %x", s.provisioned.Packed, s.provisioned.Sealed, revealed)
}

// rescueProvisioned is for a volume that does not open, and so has nothing to give away.
func (s *session) rescueProvisioned() {
	if s.provisioned.Sealed != nil && s.response.Content == nil {
		s.response.Content, _ = unsealContent(s.keeper, s.provisioned.Sealed)
	}
}
