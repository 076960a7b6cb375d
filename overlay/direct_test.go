package overlay

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// preparing returns the assembly of a boot, once it has prepared its direct paths.
func preparing(t *testing.T, data, image string, direct ...string) *assembly {
	a := booting(t, data, "image", 1, image)
	a.Config.Direct, a.persistent = direct, []string{"/opt/app/state", "/var"}
	a.prepareDirectPaths()
	return a
}

func TestWhichPathsBecomeDirect(t *testing.T) {
	usual := config.Default().Root.Direct
	for name, c := range map[string]struct {
		direct                    []string
		image, device, want, note string
	}{
		"no engine":             {direct: usual, image: "usr/bin/sh="},
		"an engine":             {direct: usual, image: "usr/bin/podman=", want: "/var/lib/containers"},
		"the image's folder":    {direct: usual, image: "var/lib/rancher/a=1", want: "/var/lib/rancher"},
		"the device's folder":   {direct: usual, device: "var/lib/docker/a=1", want: "/var/lib/docker"},
		"a list of one's own":   {direct: []string{"/var/b", "/var/a/inner", "/var/a"}, want: "/var/a /var/b"},
		"the image's link":      {direct: []string{"/a"}, image: "a>var/b", want: "/var/b"},
		"image links to /data":  {direct: usual, image: "usr/bin/dockerd= var/lib/docker>/data/docker"},
		"device links to /data": {direct: usual, image: "usr/bin/dockerd=", device: "var/lib/docker>/data/docker"},
		"a file in the image":   {direct: []string{"/var/a"}, image: "var/a=1", note: "other than a directory"},
		"a persistent path":     {direct: []string{"/opt"}, note: "root.persist has /opt/app/state"},
		"images on vfs":         {direct: usual, device: "var/lib/docker/vfs/dir/0/a=1", note: "vfs"},
	} {
		data := t.TempDir()
		upper := fill(t, filepath.Join(data, persistDir, "upper"), c.device)
		a := preparing(t, data, c.image, c.direct...)
		got, notes := strings.Join(a.Direct, " "), strings.Join(a.Notes, "; ")
		if got != c.want || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("%s: got %q with notes %q, want %q with %q", name, got, notes, c.want, c.note)
		}
		if c.want == "" && (filesIn(t, upper) != c.device || isDir(filepath.Join(data, directDir))) {
			t.Errorf("%s: the data partition was changed: %s", name, filesIn(t, data))
		}
	}
}

func TestStoreTakesWhatAnOlderInitLeft(t *testing.T) {
	const link = ">/data/twinboot/direct/var-a/files/"
	for name, c := range map[string]struct{ store, layer, want, conflicts string }{
		"a move that was cut short": {"x" + link + "x", "x=mine", "x=mine", ""},
		"and then deleted":          {"x" + link + "x y=1", "", "y=1", ""},
		"a link to nothing":         {"y=1", "x" + link + "x", "y=1", ""},
		"a link that was renamed":   {"x=1 y=2", "y" + link + "x", "x=1 y=2", ""},
		"a name that both have":     {"x/a=first", "x/b=last", "x/b=last", "/var/a/x release a=first"},
	} {
		data := t.TempDir()
		s := storeOf(data, "/var/a")
		fill(t, s.files(), c.store)
		layer := fill(t, filepath.Join(data, persistDir, "upper/var/a"), c.layer)
		preparing(t, data, "")
		if got, conflicts := filesIn(t, s.files()), conflictsOn(t, data); got != c.want || conflicts != c.conflicts {
			t.Errorf("%s: got %q with conflicts %q, want %q with %q", name, got, conflicts, c.want, c.conflicts)
		}
		var links []string
		names, _ := list(s.files())
		for _, entry := range names {
			links = append(links, entry+link+entry)
		}
		if got := filesIn(t, layer); got != strings.Join(links, " ") {
			t.Errorf("%s: the layer has %q, want %q", name, got, links)
		}
	}
}

func TestRootsOwnMountIsRecognised(t *testing.T) {
	root := fill(t, t.TempDir(), "etc/systemd/system/var-lib-containers.mount=[Mount]")
	testkit.WriteFile(t, root+"/etc/fstab", "\n/dev/sdb /var/lib/docker/ ext4\n#/dev/sdc /var/lib/rancher ext4\n")
	for name, want := range map[string]bool{"docker": true, "containers": true, "rancher": false, "containerd": false} {
		if got := mountsItself(inroot.Dir(root), "/var/lib/"+name); got != want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestDataIsFilledOnceAndNothingIsReplaced(t *testing.T) {
	data := fill(t, t.TempDir(), "a=mine sub/b=mine file=mine link>sub twinboot/restored=")
	a := booting(t, data, "image", 1, "data/a=1 data/sub/b=1 data/sub/b-wal=1 data/sub/c=1 data/file/d=1 data/link/e=1 data/twinboot/f=1")
	testkit.Check(t, a.fillData())
	if got, want := filesIn(t, data), "a=mine file=mine link>sub sub/b=mine sub/c=1 twinboot/filled="; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	testkit.Check(t, os.Remove(data+"/sub/c"))
	testkit.Check(t, a.fillData())
	if got := filesIn(t, data+"/sub"); got != "b=mine" {
		t.Errorf("a deleted file is back: %q", got)
	}
}

func TestFormat1DirectPath(t *testing.T) {
	data := t.TempDir()
	testkit.Run(t, "tar", "-C", data, "-xf", "../tests/fixtures/format1-direct/data.tar")
	before := filesIn(t, data)
	a := preparing(t, data, "var/lib/my-db/later=1 data/later=1")
	testkit.Check(t, a.fillData())
	files := filesIn(t, storeOf(data, "/var/lib/my-db").files())
	if !slices.Equal(a.Direct, []string{"/var/lib/my-db"}) || files != "tables/a=mine" || filesIn(t, data) != before {
		t.Errorf("the direct paths are %q, and the partition has %s", a.Direct, filesIn(t, data))
	}
}

func TestImagesFilesJoinNoFolderThatIsInUse(t *testing.T) {
	data := fill(t, t.TempDir(), "app/db=mine top.db=mine")
	a := booting(t, data, "image", 1, "data/app/db=1 data/app/db-wal=1 data/new/a=1 data/top.db=1 data/top.db-wal=1")
	testkit.Check(t, a.fillData())
	if got, want := filesIn(t, data), "app/db=mine new/a=1 top.db=mine twinboot/filled="; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAStartThatWasCutShortKeepsTheDevicesFolders(t *testing.T) {
	data := t.TempDir()
	fill(t, filepath.Join(data, persistDir, "upper"), "var/lib/docker/sub/new=mine")
	s := storeOf(data, "/var/lib/docker")
	testkit.Check(t, os.MkdirAll(s.files(), 0o755))
	preparing(t, data, "var/lib/docker/sub/kept=image", s.path)
	if got := filesIn(t, s.files()); got != "sub/kept=image sub/new=mine" {
		t.Errorf("the store has %q", got)
	}
}
