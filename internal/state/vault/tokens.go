package vault

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/twinboot/twinboot/internal/state/unlocking"
)

// The types of twinboot's tokens.
const (
	sealsType       = "twinboot-seals"
	escrowType      = "twinboot-escrow"
	provisionedType = "twinboot-provisioned"
)

// A token is LUKS2's place for other programs' data. It must have a list of keyslots, which may be empty.
type token struct {
	Type     string   `json:"type"`
	Keyslots []string `json:"keyslots"`
	Seals    []Seal   `json:"seals,omitempty"`
	// Recipients is a hash of the list that Message was encrypted to.
	Recipients []byte `json:"recipients,omitempty"`
	Message    []byte `json:"message,omitempty"`
}

// Seal is the volume's key, in a form that only the device's TPM or helper can open.
type Seal struct {
	Blob []byte `json:"blob"`
	// IsUnbound is true if the seal holds under any firmware.
	IsUnbound bool `json:"unbound,omitempty"`
}

func (v *Vault) token(kind string) (number string, _ token) {
	for _, number := range slices.Sorted(maps.Keys(v.header.Tokens)) {
		var t token
		if json.Unmarshal(v.header.Tokens[number], &t) == nil && t.Type == kind {
			return number, t
		}
	}
	return "", token{}
}

func (v *Vault) putToken(t token) {
	t.Keyslots = []string{}
	number, _ := v.token(t.Type)
	delete(v.header.Tokens, number)
	v.header.Tokens.Add(t)
}

// Seals lists the seals, newest first. All but the last have yet to be tried by a boot.
func (v *Vault) Seals() []Seal {
	_, t := v.token(sealsType)
	return t.Seals
}

func (v *Vault) putSeals(seals []Seal) { v.putToken(token{Type: sealsType, Seals: seals}) }

// AddSeal keeps the earlier seals, since a running system cannot try the new one.
// It replaces only an untried seal of the same kind.
func (v *Vault) AddSeal(seal Seal) error {
	seals, earlier := []Seal{seal}, v.Seals()
	for i, other := range earlier {
		if i == len(earlier)-1 || other.IsUnbound != seal.IsUnbound {
			seals = append(seals, other)
		}
	}
	v.putSeals(seals)
	return v.store()
}

// DropOlderSeals is for a boot in which the newest seal has worked.
func (v *Vault) DropOlderSeals() error {
	seals := v.Seals()
	if len(seals) <= 1 {
		return nil
	}
	v.putSeals(seals[:1])
	return v.store()
}

// Weaknesses lists those that the header shows.
func (v *Vault) Weaknesses() (list []unlocking.Weakness) {
	if slices.ContainsFunc(v.Seals(), func(seal Seal) bool { return seal.IsUnbound }) {
		list = append(list, unlocking.Weakness{
			Problem: "the key is unbound, so the TPM gives it to any system that boots here",
			Remedy:  "once the changed firmware has booted, run `twinctl data bind`, and reboot",
		})
	}
	if _, escrow := v.token(escrowType); escrow.Message == nil {
		list = append(list, unlocking.Weakness{
			Problem: "nobody can read the recovery key, so the data is lost if the device fails",
			Remedy:  "set data.escrow, and build the initramfs again",
		})
	}
	return list
}
