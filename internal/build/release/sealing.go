package release

import (
	"cmp"
	"crypto/x509"
	"fmt"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/signkey"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/config"
)

// checkSealing records how /data is encrypted and which FIT U-Boot takes. Both are fixed for a device's life.
func (b *builder) checkSealing() error {
	b.builtFor = manifest.BuiltFor{Development: b.Dev, DataEncryption: b.device.DataEncryption()}
	// A key that cannot be read is the disk's to report.
	if _, public, _ := signkey.FIT(b.FITKey, b.FITSigner, b.FITSignerKey); public != nil && b.device.BootMember() != "" {
		encoded, _ := x509.MarshalPKIXPublicKey(public)
		b.builtFor.FITKey, b.builtFor.FITCmdline = keys.ID(encoded), b.Cmdline
	}
	if b.Dev || len(b.line) == 0 || b.line[0].head == nil {
		return nil
	}
	previous := b.line[0]
	if b.OldestDisk != "" && version.Compare(previous.version, b.OldestDisk) < 0 {
		return nil
	}
	was, now := cmp.Or(previous.head.BuiltFor, &manifest.BuiltFor{}), b.builtFor
	for _, s := range []struct{ name, was, now string }{
		{"the encryption of /data", was.DataEncryption, now.DataEncryption},
		{"the key for FIT images", was.FITKey, now.FITKey},
	} {
		change := fmt.Sprintf("%s is %s in this release, and %s in %s", s.name, cmp.Or(s.now, "none"), cmp.Or(s.was, "none"), previous.version)
		switch {
		case s.was == s.now:
		case b.device.Kernel == config.KernelShared:
			b.warn(change + ": only new disks get the change, and devices in the field stay as they are")
		case previous.head.BuiltFor == nil:
			b.warn(change + ", as far as its bundle says: if that is so, devices with it cannot run this release")
		default:
			return option.Errorf("%s, so devices with that could not run this release: undo the change, give the new devices "+
				"a compatible of their own, or if none of the others is in use, set %s to this version", change, option.Name("oldest-disk"))
		}
	}
	if was.FITKey != "" && was.FITCmdline != now.FITCmdline {
		b.warn("the kernel's command line has changed since " + previous.version + ", and devices keep the one that their U-Boot was built with")
	}
	return nil
}
