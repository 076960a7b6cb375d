package bench

import (
	"archive/tar"
	"bufio"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/build/rootfs"
	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func corpus(b *testing.B) string {
	return rig.Cached(b, rig.Suite+"/corpus", func(dir string) { rig.Host(b, script(b, "mkcorpus.sh"), dir) })
}

func (l *lab) tarCorpus(dir string) {
	for _, name := range []string{"v1", "v2", "v1b"} {
		l.run("tar", "-C", filepath.Join(dir, name), "--xattrs", "--xattrs-include=*", "-cf", name+".tar", ".")
	}
}

// imageIn unpacks a release's root.
func (l *lab) imageIn(version string) []byte {
	raw := testkit.ReadFile(l, l.path(version+".twb"))
	head, err := manifest.Read(bytes.NewReader(raw))
	testkit.Check(l, err)
	reader, err := bundle.Open(bytes.NewReader(raw), bundle.Trust{Hash: &head.Hash, HashSuffices: true})
	testkit.Check(l, err)
	image, err := os.Create(l.path("unpacked"))
	testkit.Check(l, err)
	defer image.Close()
	testkit.Check(l, reader.Extract(l.Context(), bundle.ExtractOptions{Image: image}))
	return testkit.ReadFile(l, image.Name())
}

// changes returns how many MiB of an image differ from the old one in place, and how many are nowhere in that.
func changes(old, next []byte) (inPlace, anywhere float64) {
	had := map[[32]byte]bool{}
	for block := range slices.Chunk(old, 4096) {
		had[sha256.Sum256(block)] = true
	}
	for at := 0; at < len(next); at += 4096 {
		if block := next[at : at+4096]; at >= len(old) || !bytes.Equal(block, old[at:at+4096]) {
			if inPlace += 4096.0 / mib; !had[sha256.Sum256(block)] {
				anywhere += 4096.0 / mib
			}
		}
	}
	return inPlace, anywhere
}

func BenchmarkRootsFromTarballs(b *testing.B) {
	l, dir := newLab(b), corpus(b)
	l.tarCorpus(dir)
	fromImage, fromTar := l.bundle(dir+"/v1.ext4", "0"), l.bundle("v1.tar", "1")
	withPrevious := l.bundle("v2.tar", "2", "--previous", "1.twb")
	l.bundle("v1b.tar", "1.1", "--previous", "1.twb", "--quick")
	l.bundle("v2.tar", "3", "--quick")
	old := l.imageIn("1")
	inPlace, anywhere := changes(old, l.imageIn("2"))
	small, _ := changes(old, l.imageIn("1.1"))
	afresh, _ := changes(old, l.imageIn("3"))
	fmt.Printf("\nv1: %.0f MiB, built in %.1f s from its image and %.1f s from its tarball; v2 with --previous in %.1f s\n", float64(len(old))/mib, fromImage.seconds, fromTar.seconds, withPrevious.seconds)
	fmt.Printf("v2 differs in place by %.1f MiB, of which %.1f are new (%.1f without --previous); v1b by %.2f MiB\n", inPlace, anywhere, afresh, small)
	judge(b, "build from a tarball, x from an image", fromTar.seconds/fromImage.seconds, limit{target: 1.5})
	judge(b, "v2 in place, x new", inPlace/anywhere, limit{target: 1.3})
	judge(b, "v1b in place, MiB", small, limit{target: 1})
}

// heapOfMaking returns the most memory, in MiB, that is live while a file system is made of an archive, apart from packing that into a bundle.
func (l *lab) heapOfMaking(name string) (peak float64) {
	calls := 0
	sample := func(string, int64, int64) {
		if calls++; calls&(calls-1) == 0 {
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			peak = max(peak, float64(stats.HeapAlloc)/mib)
		}
	}
	root, err := rootfs.Open(l.Context(), l.path(name), rootfs.Options{TempDir: l.dir, Progress: sample})
	testkit.Check(l, err)
	defer root.Close()
	calls = 0
	_, err = root.Image(nil)
	testkit.Check(l, err)
	return peak
}

// The times are the processor's, since only the larger builds outgrow the page cache and wait for the disk.
func BenchmarkLargeTarballs(b *testing.B) {
	l := newLab(b)
	build := func(files int, size int64) cost {
		file, err := os.Create(l.path("root.tar"))
		testkit.Check(b, err)
		defer file.Close()
		buffer, random := bufio.NewWriter(file), rand.NewChaCha8([32]byte{})
		archive := tar.NewWriter(buffer)
		for i := range files {
			testkit.Check(b, archive.WriteHeader(&tar.Header{Name: fmt.Sprint(i%1000, "/", i), Size: size}))
			_, err := io.CopyN(archive, random, size)
			testkit.Check(b, err)
		}
		testkit.Check(b, archive.Close())
		testkit.Check(b, buffer.Flush())
		c := l.bundle("root.tar", "1", "--quick")
		fmt.Printf("| %d files of %d bytes | %.1f | %.1f | %.0f | %.0f |\n", files, size, c.cpuSeconds, c.userSeconds, l.heapOfMaking("root.tar"), c.rssMiB)
		return c
	}
	fmt.Printf("\n| | CPU s | Outside the kernel | Live heap while making, MiB | Peak RSS with packing, MiB |\n|---|--:|--:|--:|--:|\n")
	few, many := build(50_000, 1000), build(500_000, 1000)
	small, large := build(4, 128*mib), build(4, 1280*mib)
	judge(b, "time for each file, 500,000 x 50,000", many.cpuSeconds/few.cpuSeconds/10, limit{target: 1.5})
	judge(b, "the packer's peak RSS, 5 x 0.5 GiB", large.rssMiB/small.rssMiB, limit{target: 1.5})
	// In a virtual machine the kernel's time to fill fresh memory is far from linear, even for dd.
	judge(b, "time for each GiB, 5 x 0.5 GiB", large.cpuSeconds/small.cpuSeconds/10, limit{target: 1.5, guard: 2.5})
	judge(b, "time outside the kernel for each GiB, 5 x 0.5 GiB", large.userSeconds/small.userSeconds/10, limit{target: 1.5})
}
