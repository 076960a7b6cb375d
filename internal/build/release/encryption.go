package release

import (
	"fmt"
	"os"
	"slices"

	"filippo.io/age"

	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/format/agekeys"
)

// loadEncryption refuses recipients that would leave the devices unable to read their updates.
func (b *builder) loadEncryption() error {
	if err := b.loadRecipients(); err != nil || len(b.recipients) == 0 {
		return err
	}
	if b.device.Identity == "" {
		b.warn(fmt.Sprintf("the release is encrypted, and %s has no identity, so no device can install it by itself: "+
			`set identity = "/data/device.age"`, b.ConfigFile))
	}
	identities, _ := agekeys.ParseIdentities("", b.device.CarriedIdentity())
	if len(identities) > 0 && !slices.ContainsFunc(b.recipients, func(r age.Recipient) bool { return opens(identities, r) }) {
		return option.Errorf("devices could not decrypt the release: add the recipient of %s to %s",
			b.device.Identity, option.Name("encrypt-to"))
	}
	return nil
}

func opens(identities []age.Identity, recipient age.Recipient) bool {
	stanzas, err := recipient.Wrap(make([]byte, 16))
	return err == nil && slices.ContainsFunc(identities, func(identity age.Identity) bool {
		_, err := identity.Unwrap(stanzas)
		return err == nil
	})
}

// useCarriedIdentity reads earlier releases with the devices' own key, if the project has that.
func (b *builder) useCarriedIdentity() error {
	carried := b.device.CarriedIdentity()
	if b.Identity != "" || carried == nil {
		return nil
	}
	b.Identity = b.temp("identity")
	return os.WriteFile(b.Identity, carried, 0o600)
}

// checkStillEncrypted keeps a line that has gone from the project from publishing what has been secret.
func (b *builder) checkStillEncrypted() error {
	// An empty list that the project gives is not nil.
	if b.EncryptTo != nil || b.Dev || len(b.line) == 0 || b.line[0].head == nil || b.line[0].head.Encryption == nil {
		return nil
	}
	slip := option.Errorf("%s is encrypted, and this release is not: set %s, to [] if that is meant",
		b.line[0].version, option.Name("encrypt-to"))
	if b.publishes() {
		return slip
	}
	b.warnings = append(b.warnings, slip)
	return nil
}
