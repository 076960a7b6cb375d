package vault

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"filippo.io/age"

	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// recoveryKeyFor derives the passphrase, so that it can be put into escrow again without a change to the keyslots.
func recoveryKeyFor(key []byte) string { return spell(derive(key, "twinboot recovery key")) }

func derive(key []byte, purpose string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

func spell(secret []byte) string {
	var groups []string
	for group := range slices.Chunk(secret, 4) {
		groups = append(groups, hex.EncodeToString(group))
	}
	return strings.Join(groups, "-")
}

// parseRecoveryKey takes either letter case, and any dashes and spaces.
func parseRecoveryKey(text string) (string, error) {
	secret, err := hex.DecodeString(strings.Join(strings.Fields(strings.ReplaceAll(text, "-", "")), ""))
	if err != nil || len(secret) != sha256.Size {
		return "", errors.New("that is no recovery key: one has 64 hexadecimal digits, as `twinboot recovery-key` prints them")
	}
	return spell(secret), nil
}

// Recover returns the volume's key for its recovery key.
func (v *Vault) Recover(recoveryKey string) ([]byte, error) {
	passphrase, err := parseRecoveryKey(recoveryKey)
	if err != nil {
		return nil, err
	}
	for _, slot := range v.header.OwnKeyslots() {
		if key := slot.Open(v.partition, passphrase); v.HasKey(key) {
			return key, nil
		}
	}
	return nil, errors.New("that recovery key opens no keyslot: each device has its own, and a reset changes it")
}

// saltFor marks a keyslot as twinboot's, so that one which a technician has put in its place is never overwritten.
func saltFor(key []byte, offset int64) []byte {
	return derive(key, fmt.Sprint("twinboot keyslot at ", offset))
}

// MendKeyslots rewrites one that has rotted, which would else show only when it is needed.
func (v *Vault) MendKeyslots(key []byte) (wear error) {
	passphrase := recoveryKeyFor(key)
	for _, slot := range v.header.OwnKeyslots() {
		if !bytes.Equal(slot.KDF.Salt, saltFor(key, slot.Area.Offset)) || bytes.Equal(slot.Open(v.partition, passphrase), key) {
			continue
		}
		content, err := slot.Content(key, passphrase)
		if err == nil {
			err = blockdev.WriteChecked(v.partition, content, slot.Area.Offset)
		}
		wear = cmp.Or(wear, err)
	}
	return wear
}

func fingerprint(escrow []string) []byte {
	sum := sha256.Sum256([]byte(strings.Join(slices.Sorted(slices.Values(escrow)), "\n")))
	return sum[:]
}

// CheckEscrow fails unless each entry is a recipient of age, and all fit into a header.
func CheckEscrow(escrow []string) error {
	const room = 12 << 10
	message, err := encryptTo(escrow, recoveryKeyFor(nil))
	if len(message) > room {
		return errors.New("data.escrow lists too many recipients for a LUKS2 header: leave some out")
	}
	return err
}

func encryptTo(escrow []string, text string) ([]byte, error) {
	if len(escrow) == 0 {
		return nil, nil
	}
	var recipients []age.Recipient
	for i, entry := range escrow {
		// The error would quote the entry, which may be a private key.
		parsed, err := age.ParseRecipients(strings.NewReader(strings.TrimSpace(entry)))
		if err != nil {
			return nil, fmt.Errorf("entry %d of data.escrow is no recipient: give what `age-keygen -y FILE` prints", i+1)
		}
		recipients = append(recipients, parsed...)
	}
	var message bytes.Buffer
	w, err := age.Encrypt(&message, recipients...)
	if err != nil {
		return nil, fmt.Errorf("data.escrow: %w", err)
	}
	_, err = io.WriteString(w, text)
	err = errors.Join(err, w.Close())
	return message.Bytes(), err
}

func (v *Vault) putEscrow(key []byte, escrow []string) error {
	message, err := encryptTo(escrow, recoveryKeyFor(key))
	if err == nil && message != nil {
		v.putToken(token{Type: escrowType, Recipients: fingerprint(escrow), Message: message})
	}
	return err
}

// FollowEscrow encrypts the recovery key anew if the recipients have changed. Without any, the earlier ones stay.
func (v *Vault) FollowEscrow(key []byte, escrow []string) error {
	if _, t := v.token(escrowType); len(escrow) == 0 || bytes.Equal(t.Recipients, fingerprint(escrow)) {
		return nil
	}
	if err := v.putEscrow(key, escrow); err != nil {
		return err
	}
	return v.store()
}

// RecoveryKey decrypts the recovery key.
func (v *Vault) RecoveryKey(identities []age.Identity) (string, error) {
	_, t := v.token(escrowType)
	if t.Message == nil {
		return "", errors.New("nobody can read this device's recovery key, since its initramfs was built without data.escrow")
	}
	var text []byte
	reader, err := age.Decrypt(bytes.NewReader(t.Message), identities...)
	if _, isForOthers := errors.AsType[*age.NoIdentityMatchError](err); isForOthers {
		return "", errors.New("the recovery key is not encrypted to that identity: use one whose recipient is in data.escrow")
	}
	if err == nil {
		text, err = io.ReadAll(reader)
	}
	if err != nil {
		return "", errors.New("the header's copy of the recovery key is damaged")
	}
	return parseRecoveryKey(string(text))
}
