package initramfs

import (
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
	response, err := m.askUnlock(unlocking.Request{Operation: unlocking.Seal, Content: content})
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
	if err == nil {
		err = files.UnmarshalJSON(response.Content)
	}
	return files, err
}
