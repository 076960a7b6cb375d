package release

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/signkey"
	"github.com/twinboot/twinboot/internal/format/agekeys"
	"github.com/twinboot/twinboot/internal/format/keys"
)

func (j *job) loadSigners() error {
	if len(j.Signers) != len(j.SignerKeys) {
		return option.Misusef("each %s needs a %s", option.Name("signer"), option.Name("signer-key"))
	}
	if j.Signer != "" && !j.SignsByFlags() {
		signer, err := signkey.Command(j.Signer, j.SignerKey, filepath.Dir(j.ConfigFile))
		if err != nil {
			return err
		}
		j.signers = append(j.signers, signer)
	}
	for _, name := range j.SigningKeys() {
		signer, err := loadKey(name)
		if err != nil {
			return err
		}
		j.signers = append(j.signers, signer)
	}
	for i, command := range j.Signers {
		signer, err := signkey.Command(command, j.SignerKeys[i], "")
		if err != nil {
			return err
		}
		j.signers = append(j.signers, signer)
	}
	return nil
}

func loadKey(name string) (crypto.Signer, error) {
	if strings.HasPrefix(strings.ToLower(name), signkey.PKCS11Scheme) {
		return signkey.PKCS11(name)
	}
	return signkey.Load(name)
}

func (j *job) loadRecipients() (err error) {
	j.recipients, err = agekeys.LoadRecipients(j.EncryptTo)
	return err
}

// loadSignersAndTrust returns the keys in Trust, and the signers' own.
func (j *job) loadSignersAndTrust() (keys.Ring, error) {
	if err := j.loadSigners(); err != nil {
		return keys.Ring{}, err
	}
	trusted, err := keys.Load(j.Trust...)
	trusted.Set = append(trusted.Set, j.ownKeys()...)
	return trusted, err
}

// ownKeys returns the public keys of what signs.
func (j *job) ownKeys() (own keys.Set) {
	for _, signer := range j.signers {
		own = append(own, publicKey(signer))
	}
	return own
}

// signsFor reports whether a device that trusts some keys takes what this job signs.
func (j *job) signsFor(trusted keys.Set) bool { return slices.ContainsFunc(j.ownKeys(), trusted.Has) }

func isDevelopment(m *manifest.Manifest) bool { return m.BuiltFor != nil && m.BuiltFor.Development }

var errDevelopment = errors.New("it is a development build, which no shipped device may take: build it without `--dev`")

func publicKey(signer crypto.Signer) ed25519.PublicKey { return signer.Public().(ed25519.PublicKey) }

// hasSigned reports whether a bundle has just this job's signatures, as when a command is run again.
func (j *job) hasSigned(path string) bool {
	found, err := namedHistory([]string{path})
	return err == nil && j.ownKeys().Equal(found[0].head.Signers)
}

// Sign adds signatures to the bundle at path, whose hash stays the same. Without Out, it replaces that file.
func Sign(ctx context.Context, console Console, options option.Set, path string) error {
	options.Out = cmp.Or(options.Out, path)
	j := newJob(ctx, console, &options)
	defer j.close()
	if err := j.checkOutput(j.Inputs()...); err != nil {
		return err
	}
	trusted, err := keys.Load(j.Trust...)
	if err != nil {
		return err
	}
	if err := j.loadSigners(); err != nil {
		return err
	}
	b, err := openBundleFile(path, trusted.Set)
	if errors.Is(err, manifest.ErrUntrusted) && j.Out == path && j.hasSigned(path) {
		j.Say("%s has these signatures already", path)
		return nil
	}
	if err != nil {
		return err
	}
	defer b.close()
	if isDevelopment(&b.Manifest) {
		return fmt.Errorf("%s: %w", path, errDevelopment)
	}
	if err := b.CheckStored(ctx); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	head, err := b.Resign(!j.Replace, j.signers...)
	if err != nil {
		return err
	}
	oldHeadSize := int64(len(b.Raw))
	body := io.NewSectionReader(b.file, oldHeadSize, b.Size()-oldHeadSize)
	if err := createFrom(j.Out, io.MultiReader(bytes.NewReader(head), body)); err != nil {
		return err
	}
	return j.report(j.Out)
}
