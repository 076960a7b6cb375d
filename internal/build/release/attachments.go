package release

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/compare"
)

// What an attachment's name starts with.
const (
	SBOMName        = "sbom"
	PackageListName = "packages"
)

// formatSuffix matches the end of a file's name that tells tools its format.
var formatSuffix = regexp.MustCompile(`(\.(spdx|cdx))?(\.(json|xml|csv|txt|tar))?(\.(gz|xz|zst))?$`)

// AttachmentPath is where an attachment lies, for the bundle at a path. It never leaves that bundle's folder.
func AttachmentPath(bundle string, a manifest.Attachment) string {
	return strings.TrimSuffix(bundle, bundleExtension) + "." + filepath.Base(a.Name)
}

func describeAttachment(name string, content io.Reader) (manifest.Attachment, error) {
	sum := sha256.New()
	size, err := io.Copy(sum, content)
	return manifest.Attachment{Name: name, Size: size, SHA256: verity.Hash(sum.Sum(nil))}, err
}

// OpenAttachment opens an attachment of the bundle at a path, if it is the file that the bundle pins.
func OpenAttachment(bundle string, a manifest.Attachment) (*os.File, error) {
	file, err := os.Open(AttachmentPath(bundle, a))
	if err != nil {
		return nil, err
	}
	found, err := describeAttachment(a.Name, io.NewSectionReader(file, 0, a.Size+1))
	if err == nil && found != a {
		err = fmt.Errorf("%w: %s is not the file that was signed with it", manifest.ErrDamaged, file.Name())
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// attach copies the SBOM and the package list to their places beside a bundle, and describes the copies.
func (j *job) attach(bundle string) (attachments []manifest.Attachment, _ error) {
	for _, given := range [][2]string{{SBOMName, j.SBOM}, {PackageListName, j.PackageList}} {
		if given[1] == "" {
			continue
		}
		a := manifest.Attachment{Name: given[0] + cmp.Or(formatSuffix.FindString(strings.ToLower(given[1])), ".txt")}
		source, err := os.Open(given[1])
		if err != nil {
			return nil, err
		}
		err = atomicfile.Create(AttachmentPath(bundle, a), 0o644, func(f *os.File) (err error) {
			if a, err = describeAttachment(a.Name, io.TeeReader(source, f)); err == nil && a.Size == 0 {
				err = fmt.Errorf("%s is empty", given[1])
			}
			return err
		})
		if err = errors.Join(err, source.Close()); err != nil {
			return nil, err
		}
		// The copy is read, since the source may be a pipe.
		if given[0] == PackageListName {
			if _, err := compare.ReadList(AttachmentPath(bundle, a)); err != nil {
				return nil, errors.New(strings.Replace(err.Error(), AttachmentPath(bundle, a), given[1], 1))
			}
		}
		attachments = append(attachments, a)
	}
	return attachments, nil
}
