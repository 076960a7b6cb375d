package release

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/rootfs"
	"github.com/twinboot/twinboot/internal/build/secrets"
)

// signingSecrets returns the content of each private key's file.
func (j *job) signingSecrets() (contents [][]byte) {
	for _, file := range slices.Concat(j.SigningKeys(), []string{j.SecureBootKey, j.FITKey}, j.otherKeys) {
		if key := peekSecret(file); len(key) > 0 {
			contents = append(contents, key)
		}
	}
	return contents
}

// peekSecret returns nil for a key that comes through a pipe, since a pipe can be read only once.
func peekSecret(path string) []byte {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	content, _ := text.ReadSmall(path)
	return content
}

// findSigningKey returns the path at which a root has a copy of a private key, or "".
func (j *job) findSigningKey(root *rootfs.Root) string {
	if root.Tree == nil {
		return ""
	}
	for _, key := range j.signingSecrets() {
		if place := root.Tree.Find(key); place != "" {
			return place
		}
	}
	return ""
}

// checkForMakersKeys looks where findSigningKey does not: in the files for the boot partition and the initramfs, and for the escrow's key.
func (b *builder) checkForMakersKeys() (err error) {
	keys, escrow := b.signingSecrets(), b.device.Data.Escrow
	check := func(path string, _ fs.DirEntry, _ error) error {
		content := peekSecret(path)
		isSigningKey := slices.ContainsFunc(keys, func(key []byte) bool { return bytes.Equal(key, content) })
		if isSigningKey || secrets.HasIdentityOf(escrow, io.NewSectionReader(bytes.NewReader(content), 0, int64(len(content)))) {
			return fmt.Errorf("%s is one of the project's private keys, and would go to every device: keep it out of add and boot_files", path)
		}
		return nil
	}
	for _, source := range slices.Concat(b.Additions, b.BootFiles) {
		if at := strings.LastIndex(source, ":"); at >= 0 && !exists(source) {
			source = source[:at]
		}
		source, _ = filepath.EvalSymlinks(source)
		if err := filepath.WalkDir(source, check); err != nil {
			return err
		}
	}
	if b.content.Image != nil && secrets.HasIdentityOf(escrow, b.content.Image) {
		return fmt.Errorf("%s has the private key of data.escrow, which opens every device: keep it out of the root", b.Root)
	}
	return nil
}
