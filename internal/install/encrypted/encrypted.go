// Package encrypted is twinctl's side of an encrypted /data: how it is protected, and sealing its key again.
package encrypted

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/internal/state/vault"
)

// Status says how the data is protected. Fields are only ever added.
type Status struct {
	// Method is "tpm2" or "helper".
	Method string `json:"method"`
	Cipher string `json:"cipher"`
	// Locked is why /data cannot be opened, and empty if nothing is known to be in the way.
	Locked string `json:"locked,omitempty"`
}

// LockedRemedy is what to do about Status.Locked.
const LockedRemedy = "cut the power, or undo a change of the firmware; else run `twinctl data bind --recovery-key FILE`, and reboot"

func programDir(d *device.Device) string { return filepath.Join(d.BootDir(), unlocking.RunningDir) }

// Describe returns nil for a plain /data. Of a disk, only the header tells.
func Describe(d *device.Device) (*Status, []unlocking.Weakness) {
	if !d.Baked.EncryptsData() {
		return nil, nil
	}
	var protection unlocking.Protection
	if d.IsRunning() {
		protection, _ = unlocking.ReadProtection(programDir(d))
	} else {
		protection = examineHeader(d)
	}
	if !d.Baked.Verity {
		protection.Weaknesses = append(protection.Weaknesses, unlocking.Weakness{
			Problem: "the root is not verified, so whoever can write the disk can change it, and read /data through that",
			Remedy:  "set verity = true, and build the initramfs again",
		})
	}
	return &Status{d.Baked.Data.Encrypt, vault.CipherNamed(d.Baked.Data.Cipher).Spec, protection.Obstacle}, protection.Weaknesses
}

func examineHeader(d *device.Device) unlocking.Protection {
	partition, release, err := d.OpenPartition(d.Baked.Partitions.Data, os.O_RDONLY)
	if err != nil {
		return unlocking.Protection{Obstacle: err.Error()}
	}
	defer release()
	switch v, err := vault.Read(partition); {
	case errors.Is(err, vault.ErrNew):
		return unlocking.Protection{}
	case err != nil:
		return unlocking.Protection{Obstacle: err.Error()}
	default:
		return unlocking.Protection{Weaknesses: v.Weaknesses()}
	}
}

// Bind seals the key to this TPM, and to the firmware that has booted. While /data is locked, it needs the recovery key.
func Bind(d *device.Device, recoveryKey string) error {
	return sealAgain(d, audit.Bind, unlocking.Request{Operation: unlocking.Bind, RecoveryKey: recoveryKey})
}

// Unbind lets the TPM give the key under any firmware.
func Unbind(d *device.Device) error {
	return sealAgain(d, audit.Unbind, unlocking.Request{Operation: unlocking.Unbind})
}

func sealAgain(d *device.Device, event string, request unlocking.Request) error {
	switch {
	case !d.IsRunning():
		return device.Refusal(errors.New("only the device itself can seal its key: run this there, without --disk"))
	case !d.Baked.EncryptsData():
		return device.Refusal(errors.New("this device's /data is not encrypted"))
	}
	protection, err := unlocking.ReadProtection(programDir(d))
	if err != nil {
		return fmt.Errorf("init has not left what this needs, so reboot: %w", err)
	}
	if protection.Obstacle != "" && request.RecoveryKey == "" {
		return device.Refusal(errors.New("/data is locked: run `twinctl data bind --recovery-key FILE`, with what `twinboot recovery-key` prints"))
	}
	request.Partition = protection.Partition
	response, err := unlocking.Call(programDir(d), request)
	if err != nil {
		d.Env.Log(audit.Entry{Event: event, Outcome: audit.Failed, Reason: err.Error()})
		return err
	}
	d.Env.Log(audit.Entry{Event: event, Outcome: audit.Done})
	protection.Weaknesses = response.Weaknesses
	return protection.Write(programDir(d))
}
