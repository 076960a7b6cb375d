package atomicfile

import (
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// CopySparse fills an empty file with the content of the file at path, and returns its size. Holes stay holes.
func CopySparse(target *os.File, path string) (size int64, _ error) {
	source, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer source.Close()
	size, err = source.Seek(0, io.SeekEnd)
	for done := int64(0); err == nil && done < size; {
		done, err = copyNextData(source, target, done, size)
	}
	return size, errors.Join(err, target.Truncate(size))
}

// copyNextData copies the first run of data at or after an offset, and returns where that ends.
func copyNextData(source, target *os.File, offset, size int64) (end int64, _ error) {
	start, err := source.Seek(offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, nil
	}
	if err == nil {
		end, err = source.Seek(start, unix.SEEK_HOLE)
	}
	if err == nil {
		_, err = io.Copy(io.NewOffsetWriter(target, start), io.NewSectionReader(source, start, end-start))
	}
	return end, err
}
