// Package unlock is the program behind package unlocking. It has all the cryptography of an encrypted /data,
// so that init has none.
package unlock

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/internal/state/vault"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// A keeper guards secrets with something that never leaves the device.
type keeper interface {
	// seal returns a blob for reveal. If isUnbound, the blob holds under any firmware.
	seal(secret []byte, isUnbound bool) (blob []byte, err error)
	reveal(blob []byte) (secret []byte, err error)
	// lock makes reveal fail until the next boot.
	lock() error
	weaknesses() []unlocking.Weakness
}

// patient asks again, since a bus or an element may fail once.
type patient struct{ keeper }

func (p patient) reveal(blob []byte) (secret []byte, err error) {
	for range 3 {
		if secret, err = p.keeper.reveal(blob); err == nil {
			break
		}
	}
	return secret, err
}

// Main answers one request.
func Main() {
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(24 << 20)
	// A core dump would have the key.
	_ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
	var settings unlocking.Settings
	var request unlocking.Request
	dir := filepath.Dir(os.Args[0])
	raw, err := os.ReadFile(filepath.Join(dir, unlocking.SettingsFile))
	if err == nil {
		err = cmp.Or(json.Unmarshal(raw, &settings), json.NewDecoder(os.Stdin).Decode(&request))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "unlock: this program is started only by init and twinctl:", err)
		os.Exit(1)
	}
	s := &session{escrow: settings.Escrow, cipher: vault.CipherNamed(settings.Cipher), keeper: &tpm{connect: openDevice}}
	if settings.Encrypt == unlocking.Helper {
		s.keeper = helper(filepath.Join(dir, unlocking.HelperFile))
	}
	s.keeper, s.keepsSeals, s.provisioned = patient{s.keeper}, request.KeepsSeals, request.Provisioned
	if err := s.perform(request); err != nil {
		s.response.Error = err.Error()
		s.rescueProvisioned()
	}
	if request.Lock {
		if err := s.keeper.lock(); err != nil {
			s.response.LockError = err.Error()
		}
	}
	if s.response.Error != "" && s.response.LockError != "" {
		// Nothing has vouched for those files, and the key is still to be had.
		s.response.Content = nil
	}
	_ = json.NewEncoder(os.Stdout).Encode(s.response)
}

func (s *session) perform(request unlocking.Request) (err error) {
	switch request.Operation {
	case "":
		return nil
	case unlocking.Seal:
		s.response.Content, err = sealContent(s.keeper, request.Content)
		return err
	case unlocking.Unseal:
		s.response.Content, err = unsealContent(s.keeper, request.Content)
		return err
	}
	partition, err := blockdev.Open(request.Partition, os.O_RDWR)
	if errors.Is(err, unix.EROFS) || errors.Is(err, unix.EACCES) {
		partition, err = blockdev.Open(request.Partition, os.O_RDONLY)
	}
	if err != nil {
		return err
	}
	defer partition.Close()
	// Two changes of the header at once could each overwrite the other's only whole copy.
	if _, err := partition.Lock(0, time.Minute); err != nil {
		return err
	}
	s.partition, s.mapper = partition, dmCrypt{request.Partition, partition.Size(), s.cipher}
	switch request.Operation {
	case unlocking.Open:
		return s.open()
	case unlocking.Create:
		return s.replace(request.Dead)
	case unlocking.Bind, unlocking.Unbind:
		return s.sealAgain(request.RecoveryKey, request.Operation == unlocking.Unbind)
	}
	return fmt.Errorf("this device's initramfs knows no operation %q", request.Operation)
}
