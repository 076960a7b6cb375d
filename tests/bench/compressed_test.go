package bench

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

var compressedLimits = map[string]limit{
	"Ready squashfs: dynamic delta, MB":            {target: 0.9},
	"Ready squashfs: peak RSS, MiB":                {target: 24},
	"Ready erofs with lz4hc: peak RSS, MiB":        {target: 24},
	"Our squashfs: size, MB":                       {target: 1.08},
	"Our squashfs: dynamic delta, MB":              {target: 0.8, guard: 0.95},
	"Our squashfs: peak RSS, MiB":                  {target: 24},
	"Our squashfs: written, x the new blocks":      {target: 1.3},
	"Our squashfs: building it, s":                 {target: 1.5},
	"Our squashfs: building it with --previous, s": {target: 0.5},
	"Our squashfs: from a URL, on flash, s":        {target: 0.45, guard: 0.65},
	"The same, beside the ext4":                    {target: 0.2},
}

// tarForSquashfs leaves out the ACL of Debian's journal, as mksquashfs does.
func (l *lab) tarForSquashfs(corpus, name string) {
	l.run("tar", "-C", filepath.Join(corpus, name), "--xattrs", "--xattrs-include=*", "--xattrs-exclude=system.*", "-cf", name+".tar", ".")
}

func (c *comparison) finish() {
	fmt.Println()
	for _, check := range c.targets {
		check()
	}
	if len(c.limits) > 0 {
		c.Errorf("never measured: %v", c.limits)
	}
}

// update downloads one release over another, which is in both slots.
func (c *comparison) update(name, from, to string, casync float64) cost {
	c.makeDisk(from, 512*mib)
	ours := c.download(to, web{})
	c.row(name+": dynamic delta, MB", ours.sentMB, "casync", casync/1e6)
	c.alone(name+": peak RSS, MiB", ours.rssMiB)
	c.alone(name+": read, MiB", ours.readMiB)
	c.alone(name+": written, MiB", ours.writtenMiB)
	return ours
}

func BenchmarkCompressedRoots(b *testing.B) {
	compareCompressed(b, corpus(b), maps.Clone(compressedLimits))
}

// BenchmarkCompressedSecondRoot shows that nothing is tuned to the corpus. The targets are not for it.
func BenchmarkCompressedSecondRoot(b *testing.B) {
	compareCompressed(b, rig.Cached(b, rig.Suite+"/second-corpus", func(dir string) {
		rig.Host(b, "env", "PACKAGES=sysvinit-core,nginx-light,git,sqlite3,php-cli", script(b, "mkcorpus.sh"), dir)
	}), nil)
}

func compareCompressed(b *testing.B, corpus string, limits map[string]limit) {
	c := &comparison{lab: newLab(b), limits: limits}
	defer c.finish()
	fmt.Printf("\n| | twinboot | Peer | Peer's | Ratio |\n|---|--:|---|--:|--:|\n")
	var mksquashfs cost
	for _, name := range []string{"v1", "v2"} {
		c.tarForSquashfs(corpus, name)
		mksquashfs = c.run("mksquashfs", filepath.Join(corpus, name), name+".squashfs", "-comp", "zstd")
		c.run("mkfs.erofs", "-zlz4hc", name+".erofs", filepath.Join(corpus, name))
		c.bundle(name+".squashfs", name[1:])
		c.bundle(name+".erofs", name[1:]+".1", "--quick")
	}
	c.v1 = c.path("v1.erofs")
	c.alone("Ready erofs with lz4hc: size, MB", c.size("v2.erofs")/1e6)
	c.update("Ready erofs with lz4hc", "1.1", "2.1", c.casync(c.path("v2.erofs")))
	c.v1 = c.path("v1.squashfs")
	casync := c.casync(c.path("v2.squashfs"))
	c.update("Ready squashfs", "1", "2", casync)

	c.bundle("v1.tar", "3", "--filesystem", "squashfs")
	c.row("Our squashfs: building it, s", c.bundle("v2.tar", "5", "--filesystem", "squashfs").seconds, "mksquashfs", mksquashfs.seconds)
	c.row("Our squashfs: building it with --previous, s", c.bundle("v2.tar", "4", "--filesystem", "squashfs", "--previous", "3.twb").seconds, "mksquashfs", mksquashfs.seconds)
	c.row("Our squashfs: size, MB", float64(len(c.imageIn("5")))/1e6, "mksquashfs", c.size("v2.squashfs")/1e6)
	c.v2 = testkit.WriteFile(b, c.path("ours.raw"), c.imageIn("4"))
	_, fresh := changes(c.imageIn("3"), testkit.ReadFile(b, c.v2))
	c.alone("Our squashfs: written, x the new blocks", c.update("Our squashfs", "3", "4", casync).writtenMiB/fresh)
	c.run(rig.Bin("twinboot"), "delta", "--patches", "--key", "release.key", "--from", "3.twb", "--to", "4.twb", "--out", "3-to-4.twb")
	c.alone("Our squashfs: static delta, MB", c.size("3-to-4.twb")/1e6)

	c.makeDiskOn(c.throttled, "3", 512*mib)
	c.run("truncate", "-s", "512M", "rauc.img")
	raucDisk := c.throttled("rauc.img")
	c.isSlow.Store(true)
	defer c.isSlow.Store(false)
	ours := c.download("4", web{}).seconds
	c.row("Our squashfs: from a URL, on flash, s", ours, "RAUC", c.rauc(raucDisk, false).seconds)
	c.v2 = filepath.Join(corpus, "v2.ext4")
	c.row("The same, beside the ext4", ours, "RAUC", c.rauc(raucDisk, false).seconds)
}

// Each release changes 2% of the files, by up to a tenth of their size.
func BenchmarkFiftySquashfsReleases(b *testing.B) {
	c := &comparison{lab: newLab(b), limits: map[string]limit{"Our squashfs: size after 50 releases, MB": {target: 1.25}}}
	defer c.finish()
	c.tarForSquashfs(corpus(b), "v1")
	c.run("sh", "-c", "mkdir root && tar -C root -xf v1.tar")
	files := strings.Split(strings.TrimSpace(c.run("sh", "-c", "find root -type f -size +0 | sort").output), "\n")
	r, flags := rand.New(rand.NewPCG(1, 1)), []string{"--filesystem", "squashfs", "--quick"}
	c.bundle("root", "0", flags...)
	for release := range 50 {
		for range len(files) / 50 {
			name := c.path(files[r.IntN(len(files))])
			content := testkit.ReadFile(b, name)
			start, length := r.IntN(len(content)), r.IntN(len(content)/10+1)
			end := min(start+length, len(content))
			changed := slices.Concat(content[:end], []byte{byte(release)}, content[start:])
			if r.IntN(2) == 0 {
				changed = slices.Concat(content[:start], []byte{byte(release)}, content[end:])
			}
			testkit.Check(b, os.WriteFile(name, changed, 0))
		}
		c.bundle("root", fmt.Sprint(release+1), append(flags, "--previous", fmt.Sprint(release, ".twb"))...)
		testkit.Check(b, os.Remove(c.path(fmt.Sprint(release, ".twb"))))
	}
	c.run("mksquashfs", "root", "fresh", "-comp", "zstd")
	c.row("Our squashfs: size after 50 releases, MB", float64(len(c.imageIn("50")))/1e6, "mksquashfs", c.size("fresh")/1e6)
}

// The archive has one layer, as `docker save` writes it: a tar archive within a tar archive.
func BenchmarkContainerArchive(b *testing.B) {
	const download, rss = "A container's archive with one changed file: download, MB", "The same: peak RSS, MiB"
	c := &comparison{lab: newLab(b), limits: map[string]limit{download: {target: 1}, rss: {target: 24}}}
	defer c.finish()
	for i, name := range []string{"v1", "v1b"} {
		c.run("tar", "-C", filepath.Join(corpus(b), name), "--sort=name", "-cf", "layer.tar", ".")
		c.run("sh", "-c", `sha256sum layer.tar >manifest.json && tar -cf "$0" layer.tar manifest.json`, name+".oci")
		testkit.WriteFile(b, c.path("bundle.toml"), fmt.Sprintf("[[payload]]\napp = \"web\"\npath = \"image.tar\"\nsource = \"%s.oci\"\n", name))
		c.run(rig.Bin("twinboot"), "bundle", "--key", "release.key", "--compatible", "bench", "--version", fmt.Sprint(i+2), "--out", fmt.Sprint(i+2, ".twb"), ".")
	}
	c.run("sh", "-c", "mkdir -p small/etc root/data && echo 1 >small/etc/version")
	c.bundle("small", "1")
	c.makeDisk("1", 16*mib)
	c.twinctl, c.v1 = append(c.twinctl, "--root", "root"), c.path("v1.oci")
	c.install("2.twb")
	ours := c.download("3", web{})
	c.row(download, ours.sentMB, "casync", c.casync(c.path("v1b.oci"))/1e6)
	c.alone(rss, ours.rssMiB)
}
