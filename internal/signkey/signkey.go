// Package signkey makes and reads the private keys that sign bundles.
package signkey

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/twinboot/twinboot/internal/keys"
)

// Generate writes name.key and name.pub. It never replaces a file, because a
// lost key leaves devices without updates.
func Generate(name string) (ed25519.PublicKey, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		return nil, err
	}
	if err := create(name+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600); err != nil {
		return nil, err
	}
	if err := create(name+".pub", keys.Set{public}.PEM(), 0o644); err != nil {
		return nil, errors.Join(err, os.Remove(name+".key"))
	}
	return public, nil
}

func create(path string, content []byte, mode fs.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and keys are never overwritten: choose another name", path)
	}
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// Load reads an unencrypted PKCS#8 Ed25519 key in PEM.
func Load(path string) (ed25519.PrivateKey, error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("signing key: %w", err)
	}
	blocks, err := keys.Blocks(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	switch blocks[0].Type {
	case "PUBLIC KEY":
		return nil, fmt.Errorf("%s is a public key: sign with the .key file", path)
	case "ENCRYPTED PRIVATE KEY":
		return nil, fmt.Errorf("%s is encrypted: decrypt it with `openssl pkey`, into a pipe if it must stay off the disk", path)
	}
	parsed, err := x509.ParsePKCS8PrivateKey(blocks[0].Bytes)
	key, ok := parsed.(ed25519.PrivateKey)
	if err != nil || !ok {
		return nil, fmt.Errorf("%s is not an Ed25519 key in PKCS#8: make one with `twinboot keygen` or `openssl genpkey -algorithm ed25519`", path)
	}
	return key, nil
}
