package release

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/config"
)

// signers returns every key that has signed one of the releases, but for throwaway keys.
func (h history) signers() (all keys.Set) {
	for _, past := range h {
		if past.head != nil && (past.keys() == nil || slices.ContainsFunc(past.head.Signers, past.keys().Has)) {
			all = append(all, past.head.Signers...)
		}
	}
	return all
}

// likelyTrusted is for a history whose newest release lists no keys. A signature teaches a device no key,
// so only the first release's signers count, unless each release brings an initramfs that has its signer's key.
func (h history) likelyTrusted(haveOwnInitramfs bool) keys.Set {
	for _, past := range h {
		if past.keys() != nil {
			return past.keys()
		}
	}
	if haveOwnInitramfs {
		return h[0].head.Signers
	}
	return h[len(h)-1].head.Signers
}

// checkSigners fails if devices with the newest earlier release would refuse this one.
// It warns if a change of the signing key may leave other devices behind.
func (b *builder) checkSigners(past history) error {
	if len(past) == 0 {
		return nil
	}
	newest := past[0]
	switch {
	case newest.keys() != nil && !b.signsFor(newest.keys()):
		return option.Errorf("devices with %s do not trust %s: list the old key in %s, or first build a release "+
			"that lists the new key in keys, signed with the old; or if none has shipped, empty %s",
			newest.version, b.signerName(), option.Name("also-sign"), b.Out)
	case newest.keys() == nil && !b.signsFor(past.likelyTrusted(b.device.Kernel != config.KernelShared)):
		b.warn(fmt.Sprintf("no earlier release lists %s, so only devices that were flashed with that key, or have it "+
			"in their initramfs, take this release: a root that has its own %s must list the keys there", b.signerName(), config.Path))
	}
	for _, older := range past[1:] {
		// Only the first release that leaves such devices behind is warned of.
		if older.keys() != nil && !b.signsFor(older.keys()) && slices.ContainsFunc(newest.head.Signers, older.keys().Has) {
			b.warnings = append(b.warnings, option.Errorf("devices that still run %s trust none of the signing keys, so they "+
				"cannot take this release or read its channel: until all have moved on, list the old key in %s",
				older.version, option.Name("also-sign")))
			break
		}
	}
	return nil
}

func (b *builder) signerName() string {
	return cmp.Or(slices.Concat(b.Keys, b.SignerKeys, []string{b.SignerKey, b.Key})...)
}

// loadKeys tells a throwaway key, whose signature is to be replaced elsewhere, from a key that is a mistake.
func (b *builder) loadKeys() error {
	trusted, err := b.loadSignersAndTrust()
	if err != nil {
		return err
	}
	b.trusted = b.device.Keys.With(trusted)
	switch {
	case b.signsFor(b.device.Keys.Set):
	case b.Root == "" && b.publishes():
		return fmt.Errorf("devices would not trust %s: sign with one of keys in %s", b.signerName(), b.ConfigFile)
	case b.signsFor(b.project.AllKeys):
		return fmt.Errorf("devices would not trust %s, and those of another variant would take this release: "+
			"give this variant a key of its own in %s", b.signerName(), b.ConfigFile)
	case b.publishes() || b.Test || !b.NoPublish && !b.SignsByFlags():
		return option.Errorf("devices would not trust %s: sign with one of keys in %s, or to sign elsewhere, "+
			"build with %s and without %s", b.signerName(), b.ConfigFile, option.Name("no-publish"), option.Name("test"))
	default:
		b.isSignedElsewhere = true
	}
	return nil
}
