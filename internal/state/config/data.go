package config

import (
	"errors"
	"strings"

	"github.com/twinboot/twinboot/internal/state/unlocking"
)

// EncryptsData reports whether the data partition is a LUKS2 volume.
func (b Board) EncryptsData() bool { return b.Data.Encrypt != "" }

// DataEncryption names all of [data] that is fixed for a disk's life. It is empty for a plain disk.
func (b Board) DataEncryption() string {
	return strings.TrimSpace(b.Data.Encrypt + " " + b.Data.Cipher)
}

// checkData leaves the default cipher's name out, so that the same choice is always the same text.
func (b *Board) checkData() error {
	d := &b.Data
	if !b.EncryptsData() {
		if d.Helper+d.Cipher != "" || len(d.Escrow) > 0 {
			return errors.New(`[data] has no effect without encrypt = "tpm2" or "helper": add that, or leave the table out`)
		}
		return nil
	}
	if err := oneOf("data.encrypt", &d.Encrypt, unlocking.TPM, unlocking.Helper); err != nil {
		return err
	}
	if (d.Encrypt == unlocking.Helper) != (d.Helper != "") {
		return errors.New(`encrypt = "helper" and helper = "FILE" go together in [data]`)
	}
	if d.Cipher == "" || strings.EqualFold(d.Cipher, "aes") {
		d.Cipher = ""
		return nil
	}
	return oneOf("data.cipher", &d.Cipher, "aes", "adiantum")
}

// NeedsPlaceholders reports whether a provisioned file shows only over an empty file of the image, or on /data.
// Nothing signs those files, so they must not get round a root that has been kept free of all that is unverified.
func (c Config) NeedsPlaceholders() bool {
	return c.Root.Overlay == OverlayNone || c.Verity && c.Root.Overlay != OverlayPersistent
}
