package unlock

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/twinboot/twinboot/internal/state/provisioned"
	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/internal/state/vault"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// A mapper is the kernel's side of the volume.
type mapper interface {
	// format makes an empty file system under a key, and leaves the volume closed.
	format(key []byte, dead []int64) error
	open(key []byte) (node string, err error)
	// key returns the key of the open volume.
	key() ([]byte, error)
}

// A session is the work on one request.
type session struct {
	escrow      []string
	cipher      vault.Cipher
	keeper      keeper
	partition   blockdev.Device
	mapper      mapper
	keepsSeals  bool
	provisioned provisioned.Record
	response    unlocking.Response
}

func (s *session) note(format string, args ...any) {
	s.response.Notes = append(s.response.Notes, fmt.Sprintf(format, args...))
}

func (s *session) read() (*vault.Vault, error) {
	v, err := vault.Read(s.partition)
	if err == nil && !v.Uses(s.cipher) {
		return nil, fmt.Errorf("the LUKS2 header does not describe a volume with %s, which this initramfs is built for", s.cipher.Spec)
	}
	return v, err
}

// open formats only a partition that the factory has marked as new.
func (s *session) open() error {
	v, err := s.read()
	if errors.Is(err, vault.ErrNew) {
		return s.replace(nil)
	}
	if err != nil {
		return err
	}
	key, isNewest, err := s.revealKey(v)
	if err != nil {
		return err
	}
	if isNewest && !s.keepsSeals {
		err = v.DropOlderSeals()
	}
	if err = cmp.Or(err, v.FollowEscrow(key, s.escrow)); err != nil {
		s.note("the LUKS2 header of /data cannot be brought up to date: %v", err)
		// The header in memory has a change that the medium lacks.
		if v, err = s.read(); err != nil {
			return err
		}
	}
	return s.mapVolume(v, key)
}

func (s *session) revealKey(v *vault.Vault) (key []byte, isNewest bool, _ error) {
	var firstErr error
	for i, seal := range v.Seals() {
		key, err := s.keeper.reveal(seal.Blob)
		if err == nil && v.HasKey(key) {
			return key, i == 0, nil
		}
		firstErr = cmp.Or(firstErr, err, errors.New("the sealed key is not this volume's"))
	}
	return nil, false, cmp.Or(firstErr, errors.New("the LUKS2 header has no sealed key"))
}

func (s *session) mapVolume(v *vault.Vault, key []byte) error {
	wear, err := v.Mend()
	if err != nil {
		return err
	}
	if wear != nil {
		s.note("a copy of the header cannot be written: %v: replace the medium", wear)
	}
	if err := v.MendKeyslots(key); err != nil {
		s.note("a keyslot for the recovery key is damaged, and cannot be written: %v: replace the medium", err)
	}
	s.openProvisioned(v, key)
	s.describe(v)
	s.response.Node, err = s.mapper.open(key)
	return err
}

// replace makes a volume with a new key. The header comes last, so a power cut leaves a partition that is still new.
func (s *session) replace(dead []int64) error {
	key := s.cipher.NewKey()
	blob, err := sealChecked(s.keeper, key)
	if err != nil {
		return err
	}
	var deadInVolume []int64
	for _, offset := range dead {
		if offset >= vault.DataOffset {
			deadInVolume = append(deadInVolume, offset-vault.DataOffset)
		}
	}
	if err := s.mapper.format(key, deadInVolume); err != nil {
		return err
	}
	if err := vault.Create(s.partition, s.cipher, key, vault.Seal{Blob: blob}, s.escrow, s.describeProvisioned(s.revealProvisioningKey())); err != nil {
		return err
	}
	// The volume opens only if the next boot would find this header too.
	v, err := s.read()
	if err != nil {
		return err
	}
	if !v.HasKey(key) {
		return errors.New("the earlier LUKS2 header cannot be overwritten: replace the medium")
	}
	return s.mapVolume(v, key)
}

// sealChecked entrusts nothing to a keeper that would not give it back.
func sealChecked(k keeper, secret []byte) ([]byte, error) {
	blob, err := k.seal(secret, false)
	if err != nil {
		return nil, err
	}
	revealed, err := k.reveal(blob)
	if err == nil && !bytes.Equal(revealed, secret) {
		err = errors.New("it comes back changed")
	}
	if err != nil {
		return nil, fmt.Errorf("a new key does not come back from its seal: %w", err)
	}
	return blob, nil
}

// sealAgain is for a running system, whose keeper is locked.
func (s *session) sealAgain(recoveryKey string, isUnbound bool) error {
	v, err := s.read()
	if err != nil {
		return err
	}
	var key []byte
	if recoveryKey != "" {
		key, err = v.Recover(recoveryKey)
	} else {
		key, err = s.mapper.key()
	}
	switch {
	case err != nil:
		return err
	case !v.HasKey(key):
		return errors.New("the open volume's key is not the one that the LUKS2 header is for")
	}
	blob, err := s.keeper.seal(key, isUnbound)
	if err != nil {
		return err
	}
	if err := v.AddSeal(vault.Seal{Blob: blob, IsUnbound: isUnbound}); err != nil {
		return err
	}
	s.describe(v)
	return nil
}

func (s *session) describe(v *vault.Vault) {
	s.response.Weaknesses = append(s.keeper.weaknesses(), v.Weaknesses()...)
}
