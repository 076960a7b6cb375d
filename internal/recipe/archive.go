package recipe

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/apps"
	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/command"
)

// readArchive lists an application's archive. A compressed one is replaced by its
// content: the bundle compresses it anyway, and devices then need only tar.
func (r *Recipe) readArchive(source *bundle.Source, app string) (isArchive bool, _ error) {
	content, compressed, err := decompress(bufio.NewReader(io.NewSectionReader(source.Image, 0, source.Image.Size())))
	if err != nil {
		return false, err
	}
	const atMagic, magic = 257, "ustar"
	archive := bufio.NewReader(content)
	if start, _ := archive.Peek(atMagic + len(magic)); !bytes.HasSuffix(start, []byte(magic)) {
		return false, nil
	}
	if compressed {
		file, err := atomicfile.Scratch(r.options.TempDir)
		if err != nil {
			return true, err
		}
		r.files = append(r.files, file)
		size, err := io.Copy(file, archive)
		if err != nil {
			return true, err
		}
		source.Image = io.NewSectionReader(file, 0, size)
	}
	return true, apps.EachEntry(io.NewSectionReader(source.Image, 0, source.Image.Size()), func(header *tar.Header, content io.Reader) error {
		if header.Typeflag != tar.TypeDir {
			r.contents[app][header.Name] = whyNoProgram(header.Mode, content)
		}
		return nil
	})
}

func whyNoProgram(mode int64, content io.Reader) error {
	if mode&0o100 == 0 {
		return errors.New(`is not executable: use chmod, or for a payload of its own, mode = "0755"`)
	}
	return command.CheckScript(content)
}

func decompress(source *bufio.Reader) (content io.Reader, compressed bool, err error) {
	start, _ := source.Peek(6)
	switch has := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }; {
	case has("\x1f\x8b"):
		content, err = gzip.NewReader(source)
	case has("\x28\xb5\x2f\xfd"):
		content, err = zstd.NewReader(source, zstd.WithDecoderConcurrency(1))
	case has("\xfd7zXZ\x00"):
		content, err = xz.NewReader(source)
	case has("BZh"):
		content = bzip2.NewReader(source)
	default:
		return source, false, nil
	}
	return content, true, err
}
