package rootfs

import (
	"archive/tar"
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/adler32"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/diskfs/go-diskfs/backend/file"
	diskfs "github.com/diskfs/go-diskfs/filesystem/squashfs"

	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func squash(t testing.TB, source, previous []byte) []byte {
	t.Helper()
	image, err := imageOf(t, source, previous, Options{Filesystem: "squashfs"})
	testkit.Check(t, err)
	return image
}

func archiveOf(files map[string]string) []byte {
	var entries []string
	for _, name := range slices.Sorted(maps.Keys(files)) {
		entries = append(entries, name+"="+files[name])
	}
	return archive(entries...)
}

// wantOthersRead has unsquashfs and go-diskfs judge the image, beside our own reader.
func wantOthersRead(t *testing.T, image []byte, want map[string]string) {
	t.Helper()
	wantFiles(t, image, want)
	dir := t.TempDir()
	testkit.Run(t, "unsquashfs", "-strict-errors", "-d", dir+"/out", testkit.WriteFile(t, dir+"/image", image))
	opened, err := os.Open(dir + "/image")
	testkit.Check(t, err)
	defer opened.Close()
	library, err := diskfs.Read(file.New(opened, true), int64(len(image)), 0, 4096)
	testkit.Check(t, err)
	for name, content := range want {
		if string(testkit.ReadFile(t, filepath.Join(dir, "out", name))) != content {
			t.Errorf("unsquashfs finds other bytes in %s", name)
		}
		f, err := library.OpenFile(name[1:], os.O_RDONLY)
		testkit.Check(t, err)
		if got, err := io.ReadAll(f); string(got) != content {
			t.Errorf("go-diskfs finds other bytes in %s: %v", name, err)
		}
	}
}

// A VM compares such trees with what tar makes of them.
func TestSquashfsIsReproducibleAfterAnyOther(t *testing.T) {
	var before []byte
	for i := range 6 {
		source := testkit.SquashableArchive(uint64(i/2), 100+40*i)
		image := squash(t, source, before)
		if !bytes.Equal(image, squash(t, source, before)) {
			t.Fatalf("image %d is not reproducible", i)
		}
		if fresh := squash(t, source, nil); !bytes.Equal(squash(t, source, fresh)[96:len(fresh)/2], fresh[96:len(fresh)/2]) {
			t.Fatalf("the files of image %d move after themselves", i)
		}
		listing := testkit.Run(t, "unsquashfs", "-lln", testkit.WriteFile(t, t.TempDir()+"/image", image))
		if count := strings.Count(listing, "squashfs-root/"); count != 3*(100+40*i)+1 {
			t.Fatalf("unsquashfs lists %d files in image %d", count, i)
		}
		before = image
	}
}

func TestFiftyReleasesOfASquashfs(t *testing.T) {
	r, files := rand.New(rand.NewPCG(1, 1)), map[string]string{}
	// What does not compress is stored as it is, and so can be looked for.
	fresh := func() string {
		content := make([]byte, 32+r.IntN(1<<(10+r.IntN(10))))
		for i := range content {
			content[i] = byte(r.Uint32())
		}
		content[0] = 'x'
		return string(content)
	}
	for i := range 120 {
		files[fmt.Sprint("/d", i%20, "/", i)] = fresh()
	}
	image := squash(t, archiveOf(files), nil)
	for release := range 50 {
		var gone []string
		for _, name := range slices.Sorted(maps.Keys(files)) {
			switch old, chance := files[name], r.IntN(100); {
			case chance < 4:
				files[name], gone = fresh(), append(gone, old)
			case chance < 6 && release < 25:
				files[fmt.Sprint(name, "-", release)] = fresh()
			case chance < 6:
				delete(files, name)
				gone = append(gone, old)
			}
		}
		next, inPlace := squash(t, archiveOf(files), image), 0
		wantFiles(t, next, files)
		for _, old := range gone {
			if was, is := bytes.Contains(image, []byte(old[:32])), bytes.Contains(next, []byte(old[:32])); !was || is {
				t.Fatalf("a file of %d bytes is deleted in release %d: it showed before: %v, and after: %v", len(old), release, was, is)
			}
		}
		for at := 0; at < min(len(image), len(next)); at += 4096 {
			if bytes.Equal(image[at:at+4096], next[at:at+4096]) {
				inPlace += 4096
			}
		}
		if 2*inPlace < len(next) {
			t.Errorf("release %d keeps only %d of %d bytes in place", release, inPlace, len(next))
		}
		image = next
	}
	wantOthersRead(t, image, files)
	if plain := squash(t, archiveOf(files), nil); len(image)*100 > len(plain)*125 {
		t.Errorf("it has %d bytes, and a fresh one %d", len(image), len(plain))
	}
}

func TestSquashfsForAKernelWithoutZstd(t *testing.T) {
	files := map[string]string{"/boot/config-5.4": "#\nCONFIG_SQUASHFS=y\nCONFIG_SQUASHFS_ZLIB=y\n", "/text": strings.Repeat("text ", 100_000), "/empty": ""}
	files["/a"], files["/blank"] = strings.Repeat("a", 1<<18), strings.Repeat("\x00", 1<<18)
	image := squash(t, archiveOf(files), nil)
	wantOthersRead(t, image, files)
	if facts := testkit.Run(t, "unsquashfs", "-s", testkit.WriteFile(t, t.TempDir()+"/image", image)); !strings.Contains(facts, "Compression gzip") {
		t.Error(facts)
	}
	// Neither its blocks, nor an ext4's, nor those of a damaged image, may reach one with zstd.
	delete(files, "/boot/config-5.4")
	for _, previous := range [][]byte{image, sound(t, archiveOf(files), nil), squash(t, archiveOf(files), nil)[:200]} {
		image, err := imageOf(t, archiveOf(files), previous, Options{Filesystem: "squashfs-zstd"})
		testkit.Check(t, err)
		wantOthersRead(t, image, files)
	}
}

func TestSquashfsAfterOneFromMksquashfs(t *testing.T) {
	dir := t.TempDir()
	files := map[string]string{"/large": string(testkit.Random(1, 300_000)), "/small": "small", "/twin": "small", "/new": "new"}
	source := testkit.WriteFile(t, dir+"/root.tar", archiveOf(files))
	files["/new"] = "newer"
	for _, flag := range []string{"-no-tailends", "-tailends", "-no-fragments", "-no-duplicates", "-noD"} {
		testkit.Run(t, "sh", "-c", `mksquashfs - "$0/image" -noappend -tar -comp zstd $1 <"$2"`, dir, flag, source)
		wantOthersRead(t, squash(t, archiveOf(files), testkit.ReadFile(t, dir+"/image")), files)
	}
}

// Each of these blocks unpacks to the right bytes, for a lenient reader.
func TestSquashfsKeepsNoBlockThatLinuxRefuses(t *testing.T) {
	const firstBlock = 96
	build := func(filesystem string, files map[string]string, previous []byte) []byte {
		image, err := imageOf(t, archiveOf(files), previous, Options{Filesystem: filesystem})
		testkit.Check(t, err)
		return image
	}
	large := map[string]string{"/large": strings.Repeat("0123456789abcdef", 8192)}
	damaged := build("squashfs-gzip", large, nil)
	checksum := binary.BigEndian.AppendUint32(nil, adler32.Checksum([]byte(large["/large"])))
	damaged[firstBlock+bytes.Index(damaged[firstBlock:], checksum)] ^= 1
	wantOthersRead(t, build("squashfs-gzip", large, damaged), large)

	small := map[string]string{"/small": strings.Repeat("small ", 100)}
	damaged = build("squashfs", small, nil)
	const windowOf256KiB = 8 << 3
	damaged[firstBlock+5] = windowOf256KiB
	if !bytes.Equal(build("squashfs", small, damaged), build("squashfs", small, nil)) {
		t.Error("a frame with too large a window was kept")
	}
}

func TestSquashfsKeepsNoBlockThatIsLongerThanItsContent(t *testing.T) {
	const blockSize, uncompressed = 128 << 10, 1 << 24
	for _, lastSize := range []int{blockSize, 4096} {
		content := testkit.Random(1, blockSize+lastSize)
		last := content[blockSize:]
		var long bytes.Buffer
		packer, _ := zlib.NewWriterLevel(&long, zlib.NoCompression)
		_, err := packer.Write(last)
		testkit.Check(t, errors.Join(err, packer.Close()))

		// The filler gives the longer block its room, and a slot's kernel keeps the inodes uncompressed.
		files := map[string]string{"/large": string(content)}
		before := maps.Clone(files)
		before["/the-filler"], before["/boot/twinboot/kernel"] = string(testkit.Random(2, 3*blockSize)), "kernel"
		previous, err := imageOf(t, archiveOf(before), nil, Options{Filesystem: "squashfs-gzip"})
		testkit.Check(t, err)
		copy(previous[bytes.Index(previous, last):], long.Bytes())
		// An inode has the file's size, and then those of its blocks.
		sizes := func(lastStored int) []byte {
			fields, err := binary.Append(nil, binary.LittleEndian, []int32{int32(len(content)), blockSize | uncompressed, int32(lastStored)})
			testkit.Check(t, err)
			return fields
		}
		if bytes.Count(previous, sizes(lastSize|uncompressed)) != 1 {
			t.Fatal("cannot find the file's inode")
		}
		previous = bytes.Replace(previous, sizes(lastSize|uncompressed), sizes(long.Len()), 1)

		image, err := imageOf(t, archiveOf(files), previous, Options{Filesystem: "squashfs-gzip"})
		testkit.Check(t, err)
		if bytes.Contains(image, long.Bytes()) {
			t.Errorf("the last block, of %d bytes, was kept", lastSize)
		}
	}
}

func TestSquashfsCompressionSuitsTheShippedKernel(t *testing.T) {
	const gzip, zstd = "CONFIG_SQUASHFS_ZLIB=y\n", "CONFIG_SQUASHFS_ZSTD=y\n"
	kernel := func(settings string) []byte { return archive("a=1", "boot/config-1="+settings) }
	unknown, without, with := archive("a=1"), kernel(gzip), kernel(gzip+zstd)
	for i, c := range []struct {
		before, source            []byte
		was, asked, want, warning string
	}{
		{unknown, unknown, "squashfs", "squashfs", "zstd", ""},
		{unknown, unknown, "ext4", "squashfs", "zstd", "first release with zstd"},
		{without, kernel(zstd), "squashfs", "squashfs", "zstd", "first release with zstd"},
		{without, with, "squashfs", "squashfs", "gzip", "use squashfs-zstd once"},
		{without, with, "ext4", "squashfs", "gzip", "use squashfs-zstd once"},
		{with, without, "squashfs", "squashfs", "gzip", "/boot/config-1 has no"},
		{without, with, "squashfs", "squashfs-zstd", "zstd", "another compression"},
	} {
		previous, err := imageOf(t, c.before, nil, Options{Filesystem: c.was})
		testkit.Check(t, err)
		var warnings string
		image, err := imageOf(t, c.source, previous, Options{Filesystem: c.asked, Warn: func(text string) { warnings += text }})
		testkit.Check(t, err)
		if super, _ := superblock.Read(bytes.NewReader(image)); super.Compression != c.want || !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" {
			t.Errorf("case %d: %s, with %q", i, super.Compression, warnings)
		}
	}
}

func TestSquashfsRefusesByName(t *testing.T) {
	for want, h := range map[string]tar.Header{
		`"/odd" has an ACL`:    {PAXRecords: map[string]string{"SCHILY.acl.access": "user::rw-,user:7:r--,group::r--,mask::r--,other::---"}},
		`"/odd" is dated 1969`: {ModTime: time.Unix(-86400, 0)},
	} {
		var source bytes.Buffer
		h.Name = "odd"
		w := tar.NewWriter(&source)
		testkit.Check(t, w.WriteHeader(&h))
		testkit.Check(t, w.Close())
		if _, err := imageOf(t, source.Bytes(), nil, Options{Filesystem: "squashfs"}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", want, err)
		}
	}
	_, err := imageOf(t, sound(t, archive("a="), nil), nil, Options{Filesystem: "squashfs"})
	if err == nil || !strings.Contains(err.Error(), "ready image") {
		t.Errorf("a ready ext4: %v", err)
	}
}

func FuzzPreviousSquashfs(f *testing.F) {
	files := map[string]string{"/large": strings.Repeat("large ", 50_000), "/small": "small", "/twin": "small", "/dir/other": string(testkit.Random(1, 500))}
	before := squash(f, archiveOf(files), nil)
	f.Add(uint32(16), []byte{2})
	f.Add(uint32(100), []byte{1})
	f.Fuzz(func(t *testing.T, at uint32, damage []byte) {
		damaged := slices.Clone(before)
		copy(damaged[int(at%uint32(len(damaged))):], damage)
		wantFiles(t, squash(t, archiveOf(files), damaged), files)
	})
}
