package vault

import "crypto/hmac"

// ProvisioningKey derives the key of the provisioned files.
func ProvisioningKey(key []byte) []byte { return derive(key, "twinboot provisioned files") }

func voucher(key []byte, provisioned string) []byte {
	return derive(key, "twinboot made with "+provisioned)
}

// WasMadeWith reports whether Create was given this description of the provisioned files.
func (v *Vault) WasMadeWith(key []byte, provisioned string) bool {
	_, t := v.token(provisionedType)
	return hmac.Equal(t.Message, voucher(key, provisioned))
}
