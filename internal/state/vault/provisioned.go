package vault

import (
	"crypto/hmac"
	"fmt"

	"github.com/twinboot/twinboot/internal/state/provisioned"
)

// ProvisioningKey derives the key of the provisioned files.
func ProvisioningKey(key []byte) []byte { return derive(key, "twinboot provisioned files") }

func voucher(key []byte, own provisioned.Record) []byte {
	return derive(key, fmt.Sprintf("twinboot made with %x %x", own.Packed, own.Sealed))
}

// WasMadeWith reports whether this is the record that the device had when the volume was made.
func (v *Vault) WasMadeWith(key []byte, own provisioned.Record) bool {
	_, t := v.token(provisionedType)
	return hmac.Equal(t.Message, voucher(key, own))
}
