package initramfs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/boot/chooser"
	"github.com/twinboot/twinboot/internal/boot/reset"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/devmapper"
)

// tpmPatience is how long a TPM may take to appear.
const tpmPatience = 10 * time.Second

const (
	resetUnderway = "a factory reset is not finished"
	cannotUnlock  = "it cannot unlock /data"
)

// onEncrypted is the storage of a disk whose data partition is a LUKS2 volume.
// While the volume is open, the machine's Devices.Data is its mapping.
type onEncrypted struct {
	onPartitions
	unlocking.Protection
	// wasLocked is true if the system before this boot had to do without the volume too.
	wasLocked bool
	// ownFiles has the provisioned files, packed.
	ownFiles []byte
}

// askUnlock runs the program that has the keys.
func (m *machine) askUnlock(request unlocking.Request) (unlocking.Response, error) {
	m.supervisor.allow(unlocking.Limit)
	defer m.Progress()
	response, err := unlocking.Call(unlocking.ArchiveDir, request)
	for _, note := range response.Notes {
		m.Note("%s", note)
	}
	// A program that has died without an answer may have opened the volume first.
	hasDied := err != nil && response.Error == ""
	m.hasSecrets = m.hasSecrets || response.Node != "" || response.Content != nil || hasDied
	m.isKeyLocked = m.isKeyLocked || request.Lock && response.LockError == ""
	return response, err
}

// awaitKeeper loads the drivers that a TPM or a helper may need, and waits for a TPM.
func (m *machine) awaitKeeper() {
	_ = m.modules.drivers()
	_, err := os.Stat(filepath.Join(unlocking.ArchiveDir, unlocking.HelperFile))
	hasHelper := err == nil
	for start := time.Now(); time.Since(start) < tpmPatience; time.Sleep(50 * time.Millisecond) {
		m.modules.coldplug()
		if _, err := os.Stat("/dev/tpmrm0"); err == nil || hasHelper {
			return
		}
	}
}

// lockKey must come before anything that the initramfs does not vouch for runs as root. It goes by the
// archive and not by the configuration, which a failed boot may not have read.
func (m *machine) lockKey() error {
	if _, err := os.Stat(unlocking.ArchiveDir); m.isKeyLocked || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	response, _ := m.askUnlock(unlocking.Request{Lock: true})
	if response.LockError != "" {
		return errors.New(response.LockError)
	}
	return nil
}

// lockUnusedKey is lockKey for a boot that may not have got as far as the TPM's driver.
func (m *machine) lockUnusedKey() error {
	if m.encrypted != nil {
		m.awaitKeeper()
	}
	return m.lockKey()
}

// unlockData opens an encrypted data partition, if it can. It fails only for a trial.
func (b *boot) unlockData(s *slot) error {
	e := b.encrypted
	if e == nil {
		return nil
	}
	e.Partition, e.wasLocked = b.Devices.Data, b.Env.Notes().DataWasLocked()
	b.awaitKeeper()
	// Some of these are for other processors.
	_ = b.modules.load(b.modules.plan.Ciphers...)
	reset := b.chooser.State.Reset
	if reset.Phase == bootenv.ResetWiping {
		e.Obstacle = resetUnderway
		return nil
	}
	// A reset has yet to seal its files and a new key.
	_ = e.mapVolume(unlocking.Request{Operation: unlocking.Open, Lock: !reset.Underway(), KeepsSeals: b.isTrial(s)})
	return b.failTrialIfLocked(s)
}

func (e *onEncrypted) mapVolume(request unlocking.Request) error {
	stored, isWhole := e.Env.Provisioned()
	request.Partition, request.Provisioned = e.Partition, stored
	response, err := e.askUnlock(request)
	e.ownFiles = response.Content
	if !response.Provisioned.IsEmpty() {
		e.storeOwnFiles(response.Provisioned)
	} else if !isWhole && e.ownFiles != nil {
		e.storeOwnFiles(stored)
	}
	if err != nil {
		e.Obstacle = oneLine(err.Error())
		return err
	}
	e.Devices.Data, e.Obstacle, e.Weaknesses = response.Node, "", response.Weaknesses
	return nil
}

// failTrialIfLocked spares the trial of a device that was locked already, or no update could ever reach that device.
func (b *boot) failTrialIfLocked(s *slot) error {
	if e := b.encrypted; e.Obstacle != "" && !e.wasLocked && b.isTrial(s) {
		cause := bootenv.Cause{Code: "unlock", Reason: cannotUnlock + ": " + e.Obstacle}
		b.chooser.Store(b.chooser.State.Record(s.Name, cause))
		b.Alert("slot %s is on trial, and %s", s.Name, cause.Reason)
		return fmt.Errorf("the choice of a slot starts over: %w", chooser.ErrChooseAgain)
	}
	return nil
}

// finishUnlocking locks the key away, and leaves twinctl the program with which it can seal the key again.
func (b *boot) finishUnlocking(s *slot) error {
	e := b.encrypted
	if e == nil {
		return nil
	}
	if err := b.failTrialIfLocked(s); err != nil {
		return err
	}
	if err := b.lockKey(); err != nil {
		b.Note("this system may still ask for the key of /data: %v", err)
	}
	// If the release that has come back is locked too, the one that failed was not at fault.
	if state := b.chooser.State; e.Obstacle != "" && !e.wasLocked && strings.Contains(state.LastFailure.Reason, cannotUnlock) {
		b.chooser.Store(state.Excuse())
	}
	_ = b.Env.Notes().SetDataWasLocked(e.Obstacle != "")
	// It is a mount of its own, since some systems make /run noexec.
	dir := filepath.Join(bootinfo.Dir, unlocking.RunningDir)
	err := cmp.Or(mountAt("tmpfs", dir, "tmpfs", "mode=0755", unix.MS_NOSUID|unix.MS_NODEV), e.Write(dir))
	for _, name := range []string{unlocking.ProgramFile, unlocking.HelperFile, unlocking.SettingsFile} {
		if content, readErr := os.ReadFile(filepath.Join(unlocking.ArchiveDir, name)); readErr == nil {
			err = cmp.Or(err, os.WriteFile(filepath.Join(dir, name), content, 0o700))
		}
	}
	if err != nil {
		b.Note("`twinctl data` will not work: %v", err)
	}
	return nil
}

// mountData never mounts the partition itself, whatever it holds.
func (e *onEncrypted) mountData() bool {
	if e.Obstacle != "" {
		e.Note("/data is locked, so changes stay in memory: %s", e.Obstacle)
		return false
	}
	return e.onPartitions.mountData()
}

// mayErase gives up the files to keep only for someone who knew that they cannot be read.
func (e *onEncrypted) mayErase() error {
	if e.Obstacle != "" && !e.wasLocked {
		return errors.New("/data is locked, with the files to keep: ask again, to reset without those")
	}
	return e.onPartitions.mayErase()
}

// erase wipes the partition itself, since only there do unused blocks read as zeros.
func (e *onEncrypted) erase(thorough bool) ([]int64, error) {
	if control, err := os.OpenFile(devmapper.ControlPath, os.O_RDWR, 0); err == nil {
		_ = devmapper.Device{Control: control, Name: unlocking.MappingName}.Remove()
		_ = control.Close()
	}
	e.Devices.Data, e.Obstacle = e.Partition, resetUnderway
	partition, err := blockdev.Open(e.Partition, os.O_RDWR|os.O_EXCL)
	if err != nil {
		return nil, err
	}
	dead, unerased, err := reset.Wipe(partition, thorough, e.Progress)
	if err = errors.Join(err, partition.Close()); err != nil {
		return unerased, err
	}
	return unerased, e.mapVolume(unlocking.Request{Operation: unlocking.Create, Dead: dead})
}
