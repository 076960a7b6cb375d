// Package update installs bundles, and reads and changes a device's boot state.
// It works on the running device, or on a disk image with the same code.
//
// Errors wrap bootenv.ErrRefused or bootenv.ErrBusy for policy, and the errors
// of package manifest for a fault in a bundle. Its types only ever gain fields.
package update

import (
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/config"
)

// Options says what to open.
type Options struct {
	// Disk is an image, or a card in a reader. Its active slot counts as booted.
	// If Disk is empty, the running device is opened.
	Disk string
	// Config is a twinboot.toml. On a device it stands in for the slot's own.
	Config string
	// Root, with Disk, is a directory that stands for the device's /, for files and applications. Handlers and their hooks then run on this machine.
	Root string
	// ReadOnly is enough for Status.
	ReadOnly bool
	// Program is who acts, for the audit log. The default is "twinctl".
	Program string
}

// Device is a pair of slots with their boot state.
type Device struct{ inner *device.Device }

// Open opens a device. The caller must close it.
func Open(options Options) (*Device, error) {
	d, err := device.Open(device.Options(options))
	if err != nil {
		return nil, err
	}
	return &Device{d}, nil
}

// Close releases the device.
func (d *Device) Close() error { return d.inner.Close() }

// AgentSettings returns the tables of the configuration that the agent follows, which docs/configuration.md describes.
// The result's fields, and theirs, are these, where a Duration is a struct{ time.Duration }:
//
//	USB      Mode string
//	Channel  URL, Name, ReportURL, Mode string; Interval, LongestPostponement Duration; Mandatory bool
//	HawkBit  a field for each key of docs/hawkbit.md, such as URL string
//	Health   Checks, Units []string; Settle, Timeout Duration
//	Reboot   Policy, Window string
//	API      Socket, Group string; DBus bool
//	Retry    Rounds int; After Duration
//	Web      Listen, PasswordFile, Cert, Key string; Hosts []string
func (d *Device) AgentSettings() config.Agent { return d.inner.Config.Agent }

// Reboot restarts the running device: through its own reboot command, so that
// services stop in order, and through the kernel if it has none.
func (d *Device) Reboot() error { return d.inner.Reboot() }
