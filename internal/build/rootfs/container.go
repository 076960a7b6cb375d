package rootfs

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"regexp"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

var containerEntry = regexp.MustCompile(`^(blobs|oci-layout|index\.json|manifest\.json|repositories|(sha256:)?[0-9a-f]{64})`)

// mayBeContainer goes by an archive's first entry, so that the archive of a root can be read as it streams.
func mayBeContainer(start []byte) bool {
	for archive := tar.NewReader(bytes.NewReader(start)); ; {
		header, err := archive.Next()
		if err != nil {
			return false
		}
		if name := path.Clean("/" + header.Name)[1:]; name != "" {
			return containerEntry.MatchString(name)
		}
	}
}

func eachEntry(whole *io.SectionReader, visit func(name string, header *tar.Header, content io.Reader) error) error {
	for archive := tar.NewReader(io.NewSectionReader(whole, 0, whole.Size())); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = visit(path.Clean("/" + header.Name)[1:], header, archive)
		}
		if err != nil {
			return err
		}
	}
}

// readContainerArchive reads what `docker save` writes, or an OCI layout.
func (r *Root) readContainerArchive(whole *io.SectionReader) (isContainer bool, err error) {
	has := map[string]bool{}
	if err := eachEntry(whole, func(name string, _ *tar.Header, _ io.Reader) error { has[name] = true; return nil }); err != nil {
		return false, err
	}
	isFromDocker := has["manifest.json"] && !has["etc"]
	if isFromDocker && (!has["oci-layout"] || r.options.Arch == "") {
		image, err := dockerImage(whole)
		if err != nil {
			return true, err
		}
		return true, r.readLayers(image)
	}
	if !has["oci-layout"] {
		return false, nil
	}
	// The library reads a layout only from a folder.
	dir, err := os.MkdirTemp(r.options.TempDir, ".layout-")
	if err != nil {
		return true, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := eachEntry(whole, func(name string, header *tar.Header, content io.Reader) error {
		if header.Typeflag != tar.TypeReg {
			return nil
		}
		_ = os.MkdirAll(path.Join(dir, path.Dir(name)), 0o700)
		file, err := os.Create(path.Join(dir, name))
		if err == nil {
			_, err = io.Copy(file, content)
			err = errors.Join(err, file.Close())
		}
		return err
	}); err != nil {
		return true, err
	}
	offers, err := layoutOffers(dir)
	if len(offers) == 0 && isFromDocker {
		// Some versions of Docker write an index that lists nothing.
		var image v1.Image
		if image, err = dockerImage(whole); err == nil {
			offers = offerOf(image, nil)
		}
	}
	if err != nil {
		return true, err
	}
	return true, r.readBest(offers)
}

// dockerImage returns the image that an archive's manifest.json lists.
func dockerImage(whole *io.SectionReader) (v1.Image, error) {
	open := func() (io.ReadCloser, error) { return seekCloser{io.NewSectionReader(whole, 0, whole.Size())}, nil }
	image, err := tarball.Image(open, nil)
	if err != nil {
		return nil, fmt.Errorf("%w: save one image at a time", err)
	}
	return image, nil
}

type seekCloser struct{ *io.SectionReader }

func (seekCloser) Close() error { return nil }

func (r *Root) readLayout(dir string) error {
	offers, err := layoutOffers(dir)
	if err != nil {
		return err
	}
	return r.readBest(offers)
}

func (r *Root) readBest(offers []offer) error {
	image, err := pickImage(offers, r.options)
	if err != nil {
		return err
	}
	return r.readLayers(image)
}

// readLayers applies the layers from the bottom up. The library's own flattening goes from the top,
// and so loses hard links to files that a later layer replaces.
func (r *Root) readLayers(image v1.Image) error {
	settings, err := image.ConfigFile()
	if err != nil {
		return err
	}
	layers, err := image.Layers()
	if err != nil || len(layers) != len(settings.RootFS.DiffIDs) {
		return errors.Join(err, errors.New("its layers are not those that its configuration lists"))
	}
	t, err := r.newTree("a container image")
	for i := 0; i < len(layers) && err == nil; i++ {
		var content io.ReadCloser
		if content, err = layers[i].Uncompressed(); err != nil {
			break
		}
		sum := sha256.New()
		err = t.addArchive(io.TeeReader(&meteredReader{Root: r, source: content, done: t.declared}, sum), true)
		_ = content.Close()
		if err == nil && fmt.Sprintf("sha256:%x", sum.Sum(nil)) != settings.RootFS.DiffIDs[i].String() {
			err = fmt.Errorf("layer %d is damaged: save it again", i+1)
		}
	}
	return err
}
