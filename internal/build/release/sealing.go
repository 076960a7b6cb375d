package release

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/signkey"
	"github.com/twinboot/twinboot/internal/build/verified"
	"github.com/twinboot/twinboot/internal/format/features"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/config"
)

// checkSealing records how /data is encrypted and which FIT U-Boot takes. Both are fixed for a device's life.
func (b *builder) checkSealing() error {
	b.builtFor = manifest.BuiltFor{Development: b.Dev, DataEncryption: b.device.DataEncryption()}
	if b.FITKey+b.FITSigner != "" {
		_, public, err := signkey.FIT(b.FITKey, b.FITSigner, b.FITSignerKey)
		if err != nil {
			return option.Errorf("%s: %w", option.Name("fit-key"), err)
		}
		encoded, _ := x509.MarshalPKIXPublicKey(public)
		b.builtFor.FITKey = keys.ID(encoded)
		b.builtFor.FITCommand = strings.TrimSpace(cmp.Or(b.FITDisk, verified.DefaultDisk) + " " + b.Cmdline)
	}
	if b.project.LosesFIT {
		b.warn("a development build is not signed, so its disk needs a U-Boot that does not verify")
	}
	if b.Dev || len(b.line) == 0 || b.line[0].head == nil {
		return nil
	}
	if b.OldestDisk != "" && version.Compare(b.line[0].version, b.OldestDisk) < 0 {
		return nil
	}
	return b.compareSealing(b.line[0])
}

func (b *builder) compareSealing(previous pastRelease) error {
	was, now := cmp.Or(previous.head.BuiltFor, &manifest.BuiltFor{}), b.builtFor
	for _, s := range []struct {
		name, was, now string
		// reachesDevices is true for the FIT key under any kernel, since a release may bring a bootloader.
		reachesDevices bool
	}{
		{"the encryption of /data", was.DataEncryption, now.DataEncryption, b.device.Kernel != config.KernelShared},
		{"the key for FIT images", was.FITKey, now.FITKey, true},
	} {
		change := fmt.Sprintf("%s is %s in this release, and %s in %s", s.name, cmp.Or(s.now, "none"), cmp.Or(s.was, "none"), previous.version)
		switch {
		case s.was == s.now:
		case !s.reachesDevices:
			b.warn(change + ": only new disks get the change, and devices in the field stay as they are")
		case previous.head.BuiltFor == nil:
			b.warn(change + ", as far as its bundle says: if that is so, devices with it must get no new kernel or bootloader")
		default:
			return option.Errorf("%s, so a new kernel or bootloader would not start on devices with that: undo the change, give the new "+
				"devices a compatible of their own, or if none of the others is in use, set %s to this version", change, option.Name("oldest-disk"))
		}
	}
	if was.FITKey != "" && was.FITCommand != now.FITCommand {
		b.warn("the boot command has changed since " + previous.version + ": build U-Boot again for new disks; devices keep theirs")
	}
	return nil
}

// warnOfLockedDevices tells what would keep a device whose /data is locked from being mended.
func (b *builder) warnOfLockedDevices() {
	if !b.device.EncryptsData() {
		return
	}
	if filepath.IsAbs(b.device.Identity) && len(b.recipients) > 0 {
		b.warn("a device whose /data is locked lacks " + b.device.Identity + ", and so takes only a bundle that is not encrypted")
	}
	if !inspect.Reads(b.content.Image, features.EncryptedData) {
		b.warn("the root's own twinctl does not seem to know encrypted data, and so could not take a recovery key: update it")
	}
}
