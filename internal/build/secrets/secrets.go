// Package secrets finds what a bundle that is not encrypted would give away:
// an age identity, or a device's credentials.
package secrets

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"filippo.io/age"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/initramfs/archive"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/agekeys"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/uboot"
)

// Known is what the build host knows of the devices. Either may be missing.
type Known struct {
	Device *config.Config
	// Identities is the content of a file of age keys.
	Identities []byte
}

type search struct {
	Known
	// identities and others say where each was found.
	identities, others []string
	// paths are where the configurations that were seen expect their identity on the device.
	paths    []string
	warnings []string
}

// Check fails if the payloads have an identity, and warns of other secrets. root may be nil.
func Check(root *io.SectionReader, more []bundle.Source, known Known) (warnings []string, _ error) {
	s := &search{Known: known}
	if known.Device != nil {
		s.Identities = slices.Concat(known.Identities, []byte("\n"), known.Device.CarriedIdentity())
		s.paths = []string{known.Device.Identity}
	}
	if root != nil {
		more = slices.Concat([]bundle.Source{{Name: manifest.RootName, Image: root}}, more)
	}
	for _, payload := range more {
		if err := s.inPayload(payload); err != nil {
			return nil, err
		}
	}
	if len(s.identities) > 0 {
		return nil, &IdentityError{s.identities[0]}
	}
	if len(s.others) > 0 {
		s.warn("the bundle is not encrypted, so whoever gets it can read %s: keep each secret on the device, "+
			"in a file like /data/token, and name that by its absolute path", strings.Join(s.others, ", and "))
	}
	return s.warnings, nil
}

// IdentityError says where a bundle has an identity.
type IdentityError struct{ place string }

func (e *IdentityError) Error() string {
	return fmt.Sprintf("the bundle is not encrypted, and has an age identity in %s, "+
		"so whoever gets it could decrypt every release that was made for that key", e.place)
}

func (s *search) warn(format string, args ...any) {
	s.warnings = append(s.warnings, fmt.Sprintf(format, args...))
}

func (s *search) inPayload(payload bundle.Source) error {
	if files, err := fsread.Recognise(payload.Image); err == nil {
		s.inFileSystem(files, payload.Name)
	} else if initramfs := inspect.InBootPartition(payload.Image).Initramfs; initramfs != nil {
		s.inInitramfs(initramfs, "the initramfs of "+payload.Name)
	} else if payload.To != nil && payload.Image.Size() <= text.MaxFileSize {
		content, _ := io.ReadAll(io.NewSectionReader(payload.Image, 0, payload.Image.Size()))
		s.inFile(content, payload.To.Name)
	}
	found, err := holdsAny(payload.Image, privateKey.FindAll(s.Identities, -1))
	if found {
		s.identities = append(s.identities, "the payload "+payload.Name)
	}
	return err
}

// inFile only warns of a key that no configuration names, since the key may be another program's.
func (s *search) inFile(content []byte, name string) {
	switch {
	case !isIdentity(content):
	case slices.Contains(s.paths, name):
		s.identities = append(s.identities, name)
	default:
		s.others = append(s.others, "the age identity in "+name)
	}
}

func (s *search) inFileSystem(files config.Files, payload string) {
	of := " of " + payload
	base := config.Default()
	// A root's configuration need not have these keys, since it lies over the initramfs's.
	base.Compatible, base.Keys = "any", keys.Ring{Set: keys.Set{nil}}
	if own, err := config.Read(files, config.Path, base); err == nil {
		s.inConfig(own.Config, files, config.Path+of)
		s.paths = append(s.paths, own.Identity)
	}
	// The folder is searched too, for a configuration that can be read only over the device's.
	dir := path.Dir(config.Path)
	names, _ := files.List(dir)
	for i, name := range names {
		names[i] = path.Join(dir, name)
	}
	for _, name := range slices.Concat(names, s.paths) {
		if content, _ := files.ReadFile(name); isIdentity(content) {
			s.identities = append(s.identities, name+of)
		}
	}
	const name = uboot.SlotDir + uboot.InitramfsFile
	initramfs, err := files.ReadFile(name)
	switch {
	case err == nil:
		s.inInitramfs(initramfs, name+of)
	case !errors.Is(err, fs.ErrNotExist) && s.Device != nil && s.Device.CarriedIdentity() != nil:
		s.warn("%s cannot be checked (%v): if it was built with identity = %q, do not hand this bundle out",
			name+of, err, s.Device.Identity)
	}
}

// inInitramfs passes over an initramfs that twinboot did not make.
func (s *search) inInitramfs(initramfs []byte, place string) {
	if baked, err := archive.BakedConfig(initramfs); err == nil {
		s.inConfig(baked, nil, place)
	}
}

func (s *search) inConfig(conf config.Config, root config.Files, place string) {
	if conf.CarriedIdentity() != nil {
		s.identities = append(s.identities, place)
	}
	if settings := config.CredentialsIn(&conf.Policy, root); len(settings) > 0 {
		s.others = append(s.others, strings.Join(settings, ", ")+" in "+place)
	}
}

func isIdentity(content []byte) bool {
	_, err := agekeys.ParseIdentities("", content)
	return err == nil
}

var privateKey = regexp.MustCompile(`AGE-SECRET-KEY-[-0-9A-Z]+`)

// holdsAny finds a key wherever a payload has it uncompressed, or in a file of a squashfs.
// It looks only for known keys, since programs and manuals have examples.
func holdsAny(payload *io.SectionReader, wanted [][]byte) (bool, error) {
	if len(wanted) == 0 {
		return false, nil
	}
	return holds(payload, func(key []byte) bool {
		return slices.ContainsFunc(wanted, func(other []byte) bool { return bytes.HasPrefix(key, other) })
	})
}

// HasIdentityOf reports whether a payload has, in such a place, the private key of any of these recipients.
func HasIdentityOf(recipients []string, payload *io.SectionReader) bool {
	if len(recipients) == 0 {
		return false
	}
	found, _ := holds(payload, func(key []byte) bool {
		var recipient string
		if identity, err := age.ParseX25519Identity(string(key)); err == nil {
			recipient = identity.Recipient().String()
		} else if identity, err := age.ParseHybridIdentity(string(key)); err == nil {
			recipient = identity.Recipient().String()
		}
		return slices.ContainsFunc(recipients, func(other string) bool { return strings.TrimSpace(other) == recipient })
	})
	return found
}

func holds(payload *io.SectionReader, isWanted func(key []byte) bool) (bool, error) {
	hasWanted := func(content []byte) bool { return slices.ContainsFunc(privateKey.FindAll(content, -1), isWanted) }
	if files, err := fsread.Open(payload, superblock.Squashfs); err == nil {
		if found, _ := files.AnyFile(1, hasWanted); found {
			return true, nil
		}
	}
	const stride, overlap = 1 << 20, 4 << 10
	buffer := make([]byte, min(stride+overlap, payload.Size()))
	for at := int64(0); at < payload.Size(); at += stride {
		n, err := payload.ReadAt(buffer, at)
		if err != nil && !errors.Is(err, io.EOF) {
			return false, err
		}
		if hasWanted(buffer[:n]) {
			return true, nil
		}
	}
	return false, nil
}
