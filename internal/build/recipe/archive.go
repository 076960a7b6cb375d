package recipe

import (
	"archive/tar"
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/command"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/format/decompress"
	"github.com/twinboot/twinboot/internal/install/apps"
)

// largestArchive keeps a small compressed file from filling the disk.
const largestArchive = 16 << 30

// readArchive lists an application's archive. A compressed archive is replaced by its
// content: the bundle compresses it anyway, and devices then need only tar.
func (r *Recipe) readArchive(source *bundle.Source, app string) (isArchive bool, _ error) {
	content, compressed, err := decompress.Reader(io.NewSectionReader(source.Image, 0, source.Image.Size()))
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
		size, err := io.Copy(file, io.LimitReader(archive, largestArchive+1))
		if err == nil && size > largestArchive {
			err = fmt.Errorf("it unpacks to more than %s, which is the limit: unpack it first", text.Size(largestArchive))
		}
		if err != nil {
			return true, err
		}
		source.Image = io.NewSectionReader(file, 0, size)
	}
	unpacked := io.NewSectionReader(source.Image, 0, source.Image.Size())
	return true, apps.EachEntry(unpacked, func(header *tar.Header, content io.Reader) error {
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
