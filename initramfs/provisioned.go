package initramfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/provisioned"
)

const ownFilesDir = bootinfo.Dir + "/" + provisioned.Dir

// showOwnFiles returns a folder with the provisioned files, or "" if there are none.
func (m *machine) showOwnFiles() string {
	packed := m.readOwnFiles()
	if packed == nil {
		return ""
	}
	err := os.MkdirAll(ownFilesDir, 0o700)
	for name, file := range provisioned.Unpack(packed) {
		target := filepath.Join(ownFilesDir, name)
		err = errors.Join(err, os.MkdirAll(filepath.Dir(target), 0o700), os.WriteFile(target, file.Content, 0o600),
			os.Chown(target, file.UID, file.GID), os.Chmod(target, fs.FileMode(file.Mode).Perm()))
	}
	if err != nil {
		m.Note("not all provisioned files show: %v", err)
	}
	return ownFilesDir
}

// readOwnFiles takes, on a device that encrypts its data, only what the program with the keys has vouched for.
func (m *machine) readOwnFiles() []byte {
	if m.encrypted != nil {
		return m.encrypted.ownFiles
	}
	stored, isWhole := m.Env.Provisioned()
	if !isWhole {
		m.storeOwnFiles(stored)
	}
	return stored.Packed
}

func (m *machine) storeOwnFiles(record provisioned.Record) {
	if err := m.Env.SetProvisioned(record); err != nil {
		m.Note("a copy of the provisioned files cannot be written: %v: replace the medium", err)
	}
}
