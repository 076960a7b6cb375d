package inspect

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/format/decompress"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/baked"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/uboot"
)

// Initramfs fails for a bundle that brings an initramfs under which no device would confirm it.
// device is the configuration of the devices that will take the bundle, or nil.
func Initramfs(release bundle.WriteOptions, device *config.Config) (warnings []string, _ error) {
	place, content := findInitramfs(release)
	conf, err := baked.Config(content)
	if errors.Is(err, decompress.ErrTooLarge) {
		return nil, fmt.Errorf("%s: %w", place, err)
	}
	if err != nil || cmp.Or(device, &conf).Kernel == config.KernelShared {
		return nil, nil //nolint:nilerr // twinboot has not made this initramfs, or no device would run it.
	}
	settings := config.DiskSettings{"compatible": release.Release.Compatible}
	if device != nil {
		settings = config.DiskSettingsOf(device.Board)
	}
	err = config.DiskSettingsOf(conf.Board).Check(settings)
	for _, source := range release.More {
		if source.To == nil {
			err = cmp.Or(err, conf.CheckPayload(source.Name, nil, true))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%s was built for another device: %w: build it again", place, err)
	}

	var signers keys.Set
	for _, signer := range release.Signers {
		if key, ok := signer.Public().(ed25519.PublicKey); ok {
			signers = append(signers, key)
		}
	}
	// With the device's own keys, the signer may be a throwaway key, or one that an earlier release has brought.
	listed, isCurrent := keys.Set(release.Release.Keys), device != nil && conf.Keys.Equal(device.Keys.Set)
	trustsSigner := slices.ContainsFunc(signers, conf.Keys.Has)
	switch {
	case !trustsSigner && listed == nil && !isCurrent && !conf.TrustBundleHash:
		return nil, fmt.Errorf("%s trusts only %s, and the release is signed by %s, "+
			"so no device would confirm it: build it again, "+
			"or if those keys are meant, give the --config that it was built from",
			place, conf.Keys.Set, signers)
	case !trustsSigner && conf.Verity && listed != nil:
		warnings = append(warnings, fmt.Sprintf("with verity, %s cannot verify this release "+
			"unless one of %s signs it too, or has signed a change of keys that leads to its signer", place, conf.Keys.Set))
	case device != nil && listed == nil && !isCurrent:
		warnings = append(warnings, fmt.Sprintf("%s trusts %s, and the configuration lists %s: "+
			"devices will go by the initramfs", place, conf.Keys.Set, device.Keys.Set))
	}
	return warnings, nil
}

// findInitramfs prefers a boot partition's initramfs to the root's, as the loaders do.
// It returns no content if there is none.
func findInitramfs(release bundle.WriteOptions) (place string, content []byte) {
	for _, source := range release.More {
		if source.To != nil {
			continue
		}
		if content = InBootPartition(source.Image).Initramfs; content != nil {
			return "the initramfs in " + source.Name, content
		}
	}
	if release.Image != nil {
		content = InFolder(release.Image, uboot.SlotDir).Initramfs
	}
	return "the root's " + uboot.SlotDir + uboot.InitramfsFile, content
}
