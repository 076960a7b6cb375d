package release

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/anybundle"
	"github.com/twinboot/twinboot/internal/install/channel"
)

const (
	bundleExtension = ".twb"
	bundlesFolder   = "bundles"
)

// A store is the folder that a static server serves: an index, and the bundles that the index lists.
type store struct{ dir string }

func (s store) indexPath() string { return filepath.Join(s.dir, "index.json") }

// readIndex returns an empty index for a folder that has none.
func (s store) readIndex(trusted keys.Set) (channel.Index, error) {
	raw, err := text.ReadUpTo(s.indexPath(), channel.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return channel.Index{Format: 1}, nil
	}
	if err != nil {
		return channel.Index{}, fmt.Errorf("%s: %w", s.indexPath(), err)
	}
	return parseSignedIndex(s.indexPath(), raw, trusted)
}

func parseSignedIndex(name string, raw []byte, trusted keys.Set) (channel.Index, error) {
	index, err := channel.Parse(raw, trusted)
	if err == nil && index.Serial == 0 {
		err = errors.New("it is in the plain form, which nobody has signed: move it away")
	}
	if err != nil {
		return index, fmt.Errorf("%s: %w", name, err)
	}
	return index, nil
}

// storedName changes with a bundle's head, signatures included, so caches may keep the file for ever.
func storedName(b anybundle.Bundle) string {
	if b.Strux != nil {
		return fmt.Sprintf("%.16s.struxb", b.Hash)
	}
	return fmt.Sprintf("%s-%.8x%s", b.Version, sha256.Sum256(b.Raw), bundleExtension)
}

func storedURL(name string) string { return bundlesFolder + "/" + url.QueryEscape(name) }

// path returns where a publisher has left a file of the index, or "" for a URL of any other form.
func (s store) path(file channel.File) string {
	name, err := url.QueryUnescape(file.URL)
	if err != nil || filepath.Dir(name) != bundlesFolder {
		return ""
	}
	return filepath.Join(s.dir, name)
}

// head returns nil for a bundle that cannot be read, or is Strux's.
func (s store) head(file channel.File) *manifest.Head {
	content, err := os.Open(s.path(file))
	if err != nil {
		return nil
	}
	defer content.Close()
	head, _ := manifest.Read(content)
	return head
}
