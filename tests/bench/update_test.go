package bench

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func script(b *testing.B, name string) string {
	path, err := filepath.Abs(name)
	testkit.Check(b, err)
	return path
}

// field reads a figure like wall_s=1.5.
func field(b *testing.B, output, name string) float64 {
	match := regexp.MustCompile(name + `=([\d.]+)`).FindStringSubmatch(output)
	if match == nil {
		b.Fatalf("no %s in\n%s", name, output)
	}
	value, err := strconv.ParseFloat(match[1], 64)
	testkit.Check(b, err)
	return value
}

// A comparison prints the rows of one table.
type comparison struct {
	*lab
	// These are image files.
	v1, v2, v1b string
	// limits has the targets, by the names of rows. One with a peer is a ratio.
	limits  map[string]limit
	targets []func()
}

func (c *comparison) row(what string, ours float64, peer string, theirs float64) {
	fmt.Printf("| %s | %.4g | %s | %.4g | %.2f |\n", what, ours, peer, theirs, ours/theirs)
	c.judgeLater(what, ours/theirs)
}

func (c *comparison) alone(what string, ours float64) {
	fmt.Printf("| %s | %.4g | | | |\n", what, ours)
	c.judgeLater(what, ours)
}

// judgeLater keeps the verdicts out of the table.
func (c *comparison) judgeLater(what string, got float64) {
	if l, ok := c.limits[what]; ok {
		c.targets = append(c.targets, func() { judge(c.B, what, got, l) })
		delete(c.limits, what)
	}
}

// updateLimits has the limits for each form of the root.
var updateLimits = map[string]map[string]limit{
	"ext4": {
		"From a file, on flash, s":           {target: 1},
		"From a file, read, x the image":     {target: 1.2},
		"From a URL, read, x the image":      {target: 1.9},
		"From a file, in the page cache, s":  {target: 1},
		"From a file, peak RSS, MiB":         {target: 20, guard: 21},
		"From a URL, peak RSS, MiB":          {target: 24},
		"Full bundle, MB":                    {target: 1.05},
		"Building it, s":                     {target: 1},
		"Dynamic delta, MB":                  {target: 0.65},
		"Its requests":                       {target: 400},
		"Added by 40 ms for each request, s": {target: 10},
		"Dynamic delta to v1b, MB":           {target: 0.3},
		// RAUC writes all 512 MiB.
		"From a file, written, MiB":          {target: 290.0 / 512},
		"The same image again, written, MiB": {target: 2.0 / 512},
	},
	"tarballs": {
		"From a URL, on flash, s":               {target: 0.45, guard: 0.48},
		"From a URL, written, x the new blocks": {target: 1.3},
		"From a URL, CPU without SHA, s":        {target: 0.4},
		"From a file, peak RSS, MiB":            {target: 20, guard: 21},
		"From a URL, peak RSS, MiB":             {target: 24},
		"Dynamic delta, MB":                     {target: 0.55, guard: 0.7},
		"Its requests":                          {target: 400},
		"Static delta to v2, MB":                {target: 0.65},
		"Static delta to v1b, MB":               {target: 1},
		"Static delta, peak RSS, MiB":           {target: 24},
	},
}

func BenchmarkUpdate(b *testing.B) {
	corpus := corpus(b)
	for _, form := range []string{"tarballs", "ext4", "erofs"} {
		b.Run(form, func(b *testing.B) {
			image := func(name string) string { return filepath.Join(corpus, name+"."+form) }
			c := &comparison{lab: newLab(b), v1: image("v1"), v2: image("v2"), v1b: image("v1b"), limits: maps.Clone(updateLimits[form])}
			var build cost
			if form == "tarballs" {
				build = c.bundleTarballs(corpus)
			} else {
				c.bundle(c.v1, "1")
				c.bundle(c.v1b, "1.1")
				build = c.bundle(c.v2, "2")
			}
			fmt.Printf("\n| %s | twinboot | Peer | Peer's | Ratio |\n|---|--:|---|--:|--:|\n", form)
			c.compareWithRAUC(build)
			c.compareDeltas()
			c.compareCPU(corpus)
			c.compareOnFlash(form == "tarballs")
			c.finish()
		})
	}
}

// bundleTarballs makes version 2.1 too, which is v2 with one more file.
func (c *comparison) bundleTarballs(corpus string) cost {
	c.tarCorpus(corpus)
	c.bundle("v1.tar", "1")
	c.bundle("v1b.tar", "1.1", "--previous", "1.twb")
	build := c.bundle("v2.tar", "2", "--previous", "1.twb")
	c.run("tar", "-C", filepath.Join(corpus, "v1b"), "-rf", "v2.tar", "./etc/00-device.conf")
	c.bundle("v2.tar", "2.1", "--previous", "2.twb")
	for version, image := range map[string]*string{"1": &c.v1, "2": &c.v2, "1.1": &c.v1b} {
		*image = c.path(version + ".raw")
		testkit.WriteFile(c, *image, c.imageIn(version))
	}
	return build
}

// rauc installs v2 over v1, and returns what its script says too.
func (c *comparison) rauc(disk string, prefill bool) cost {
	var old string
	if prefill {
		old = c.v1
	}
	output := c.run("env", "PREFILL="+old, script(c.B, "rauc-install.sh"), c.v2, disk, "1").output
	output = output[strings.Index(output, "rauc-zstd"):]
	figure := func(name string) float64 { return field(c.B, output, name) }
	return cost{seconds: figure("wall_s"), rssMiB: figure("rss_kib") / 1024, readMiB: figure("read") / mib, writtenMiB: figure("written") / mib, output: output}
}

func medianOf(costs []cost, figure func(cost) float64) float64 {
	var values []float64
	for _, c := range costs {
		values = append(values, figure(c))
	}
	return median(values)
}

func (c *comparison) compareWithRAUC(build cost) {
	c.makeDisk("1", 512*mib)
	c.run("truncate", "-s", "512M", "rauc.img")
	raucDisk := c.attach("rauc.img")
	var theirs, files, remotes []cost
	for range runs {
		theirs = append(theirs, c.rauc(raucDisk, true))
		c.install("1.twb")
		files = append(files, c.install("2.twb"))
		c.install("1.twb")
		remotes = append(remotes, c.download("2", web{}))
	}
	compare := func(what string, ours []cost, figure func(cost) float64) {
		c.row(what, medianOf(ours, figure), "RAUC", medianOf(theirs, figure))
	}
	written, rss := func(c cost) float64 { return c.writtenMiB }, func(c cost) float64 { return c.rssMiB }
	info, err := os.Stat(c.v2)
	testkit.Check(c, err)
	for _, from := range []struct {
		name  string
		costs []cost
	}{{"From a file", files}, {"From a URL", remotes}} {
		c.alone(from.name+", read, x the image", from.costs[0].readMiB*mib/float64(info.Size()))
		fmt.Printf("| %s, read, MiB | %.4g | RAUC | %.4g | |\n", from.name, from.costs[0].readMiB, theirs[0].readMiB)
		compare(from.name+", written, MiB", from.costs, written)
		compare(from.name+", modelled, s", from.costs, cost.modelled)
		compare(from.name+", in the page cache, s", from.costs, func(c cost) float64 { return c.seconds })
	}
	_, fresh := changes(testkit.ReadFile(c, c.v1), testkit.ReadFile(c, c.v2))
	c.alone("From a URL, written, x the new blocks", remotes[0].writtenMiB/fresh)
	compare("The same image again, written, MiB", []cost{c.install("2.twb")}, written)
	c.alone("From a file, peak RSS, MiB", medianOf(files, rss))
	c.alone("RAUC's peak RSS, MiB", medianOf(theirs, rss))
	c.alone("From a URL, peak RSS, MiB", medianOf(remotes, rss))
	c.row("Full bundle, MB", c.size("2.twb")/1e6, "RAUC", field(c.B, theirs[0].output, "bundle")/1e6)
	c.row("Building it, s", build.seconds, "RAUC", field(c.B, string(testkit.ReadFile(c, c.path("rauc-baseline/create.time"))), "wall_s"))
}

// compareCPU stands in for the many ARM cores without SHA instructions. The target is a share of what one fixed release takes for the ready ext4 image.
func (c *comparison) compareCPU(corpus string) {
	cpu := func(l *lab, twinctl string) float64 {
		defer func(was []string) { l.twinctl = was }(l.twinctl)
		l.twinctl = []string{"env", "GODEBUG=cpu.sha=off,cpu.avx2=off", twinctl}
		var seconds []float64
		for range 3 {
			l.install("1.twb")
			seconds = append(seconds, l.download("2", web{}).cpuSeconds)
		}
		return median(seconds)
	}
	const release = "b1e923b"
	old := newLab(c.B)
	old.bundle(corpus+"/v1.ext4", "1")
	old.bundle(corpus+"/v2.ext4", "2")
	old.makeDisk("1", 512*mib)
	c.row("From a URL, CPU without SHA, s", cpu(c.lab, rig.Bin("twinctl")), release, cpu(old, filepath.Join(rig.Released(c, release), "bin/twinctl")))
}

func (c *comparison) compareOnFlash(withUsualCase bool) {
	slowly := func(step func() cost) cost {
		c.isSlow.Store(true)
		defer c.isSlow.Store(false)
		return step()
	}
	c.run("truncate", "-s", "512M", "rauc-flash.img")
	raucDisk := c.throttled("rauc-flash.img")
	theirs := slowly(func() cost { return c.rauc(raucDisk, false) }).seconds
	c.makeDiskOn(c.throttled, "1", 512*mib)
	overV1 := func(what string, step func() cost) cost {
		c.install("1.twb")
		ours := slowly(step)
		c.row(what+", on flash, s", ours.seconds, "RAUC", theirs)
		return ours
	}
	overV1("From a file", func() cost { return c.install("2.twb") })
	overV1("From a URL", func() cost { return c.download("2", web{}) })
	overV1("Static delta", func() cost { return c.install("1-to-2.twb") })
	if withUsualCase {
		c.makeDiskOn(c.throttled, "2", 512*mib)
		usual := overV1("Running v2, over v1", func() cost { return c.download("2.1", web{}) })
		c.alone("Its download, MB", usual.sentMB)
		c.alone("Its reads, MiB", usual.readMiB)
		c.alone("Its writes, MiB", usual.writtenMiB)
	}
}

// casync returns the index and the chunks that a store of v1 lacks, in bytes.
func (c *comparison) casync(image string) float64 {
	chunks := func(name, image string) map[string]float64 {
		c.run("casync", "make", "--chunk-size=16384", "--store="+name+".castr", name+".caibx", image)
		sizes := map[string]float64{}
		files, err := filepath.Glob(c.path(name + ".castr/*/*"))
		testkit.Check(c, err)
		for _, file := range files {
			sizes[filepath.Base(file)] = c.size(file[len(c.dir):])
		}
		testkit.Check(c, os.RemoveAll(c.path(name+".castr")))
		return sizes
	}
	old, next := chunks("old", c.v1), chunks("new", image)
	total := c.size("new.caibx")
	for name, size := range next {
		if _, had := old[name]; !had {
			total += size
		}
	}
	return total
}

func (c *comparison) compareDeltas() {
	download := func(version string, how web) cost {
		c.install("1.twb")
		return c.download(version, how)
	}
	near, far := download("2", web{}), download("2", web{delay: 40 * time.Millisecond})
	c.row("Dynamic delta, MB", near.sentMB, "casync", c.casync(c.v2)/1e6)
	c.alone("Its requests", near.requests)
	c.alone("Its requests, at one range each", download("2", web{oneRange: true}).requests)
	c.alone("Added by 40 ms for each request, s", far.seconds-near.seconds)
	c.row("Dynamic delta to v1b, MB", download("1.1", web{}).sentMB, "casync", c.casync(c.v1b)/1e6)

	for _, to := range []struct{ name, image, version string }{{"v1b", c.v1b, "1.1"}, {"v2", c.v2, "2"}} {
		// The corpus has no twinctl that could say what it reads.
		delta := "1-to-" + to.version + ".twb"
		c.run(rig.Bin("twinboot"), "delta", "--patches", "--key", "release.key", "--from", "1.twb", "--to", to.version+".twb", "--out", delta)
		c.run("xdelta3", "-f", "-9", "-B", "536870912", "-s", c.v1, to.image, "delta.vcdiff")
		c.row("Static delta to "+to.name+", MB", c.size(delta)/1e6, "xdelta3", c.size("delta.vcdiff")/1e6)
	}
	c.install("1.twb")
	c.alone("Static delta, peak RSS, MiB", c.install("1-to-2.twb").rssMiB)
}
