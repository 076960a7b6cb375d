package initramfs

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"

	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/overlay"
)

// keptFiles is what a reset sets aside on the state partition. Of a device that encrypts its data, only sealed is stored.
type keptFiles struct {
	plain  overlay.Kept
	sealed []byte
}

func (k keptFiles) MarshalJSON() ([]byte, error) {
	if k.sealed != nil {
		return json.Marshal(unlocking.SealedFiles{Sealed: k.sealed})
	}
	return k.plain.MarshalJSON()
}

func (k *keptFiles) UnmarshalJSON(raw []byte) error {
	var stored unlocking.SealedFiles
	err := errors.Join(json.Unmarshal(raw, &stored), k.plain.UnmarshalJSON(raw))
	k.sealed = stored.Sealed
	return err
}

// wrap also shows that a new key can be sealed, before anything is erased.
func (m *machine) wrap(files overlay.Kept) (keptFiles, error) {
	if m.encrypted == nil {
		return keptFiles{plain: files}, nil
	}
	content, err := files.MarshalJSON()
	if err != nil {
		return keptFiles{}, err
	}
	response, err := m.askUnlock(unlocking.Request{Operation: unlocking.Seal, Content: append(m.encrypted.ownDigest(), content...)})
	return keptFiles{sealed: response.Content}, err
}

func (m *machine) unwrap(kept keptFiles) (files overlay.Kept, _ error) {
	if m.encrypted == nil {
		return kept.plain, nil
	}
	if kept.sealed == nil {
		return files, nil
	}
	response, err := m.askUnlock(unlocking.Request{Operation: unlocking.Unseal, Content: kept.sealed})
	if err != nil {
		return files, err
	}
	digest, content := response.Content[:min(sha256.Size, len(response.Content))], response.Content[min(sha256.Size, len(response.Content)):]
	if m.encrypted.ownFiles != nil && !bytes.Equal(digest, m.encrypted.ownDigest()) {
		return files, errors.New("they were set aside beside other provisioned files")
	}
	err = files.UnmarshalJSON(content)
	return files, err
}

// ownDigest ties the kept files to the provisioned ones. Anyone who has the TPM can seal, and a file in /etc is as good
// as a root shell. So without this, a forged set of either kind would give away the genuine other.
func (e *onEncrypted) ownDigest() []byte {
	sum := sha256.Sum256(e.ownFiles)
	return sum[:]
}
