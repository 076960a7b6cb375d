package vm

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// Each seed's image is laid out after the one before, and must show what GNU tar makes of the same archive on the same kernel.
func TestMadeFileSystemEqualsTar(t *testing.T) {
	runsIn(t, tierCI, onEachKernel)
	d := direct(t, rig.Setup{Config: "filesystems = [\"ext4\", \"squashfs\"]\n", InitramfsFlags: []string{"--module", "loop", "--module", "squashfs"}, Factory: []rig.Tweak{func(s *rig.System) {
		root := s.Board.Packages(t, "tar", "libacl1", "libselinux1", "libpcre2-8-0", "libc6")
		rig.Copy("/usr/bin/gnutar", filepath.Join(root, "bin/tar"))(s)
		rig.Copy("/usr/bin/probe", rig.Bin("arm64", "probe"))(s)
		addLibraries(s, root, "libacl.so.1 libselinux.so.1 libpcre2-8.so.0")
	}}})
	var versions []string
	for filesystem, count := range map[string]uint64{"ext4": *modelSeeds, "squashfs": max(*modelSeeds/2, 2), "squashfs-gzip": 1} {
		flags, draw := []string{"--key", "release.key", "--filesystem", filesystem}, testkit.SquashableArchive
		if filesystem == "ext4" {
			draw = testkit.RandomArchive
		}
		var previous []string
		for i := range count {
			version := fmt.Sprintf("%d+%s-seed%d", len(versions)+2, filesystem, *seed+i/2)
			d.Bundle(version, testkit.WriteFile(t, d.Path("media/"+version+".tar"), draw(*seed+i/2, 300+int(i)*20)), append(previous, flags...)...)
			d.Offline("install", "media/"+version+".twb")
			testkit.WriteFile(t, d.Path("media/"+version+".img"), d.ReadPartition("twinboot-b")[:16<<20])
			previous, versions = []string{"--previous", "media/" + version + ".twb"}, append(versions, version)
		}
	}
	d.Offline("mark-bad", "B")
	d.Boot()
	for _, version := range versions {
		d.Run(fmt.Sprintf("mkdir /data/x /tmp/x && mount -o ro /media/%s.img /tmp/x && gnutar -C /data/x --xattrs --xattrs-include='*' --acls --numeric-owner --delay-directory-restore -xpf /media/%[1]s.tar", version))
		if want, got := d.Run("probe inventory /data/x"), d.Run("probe inventory /tmp/x"); got != want || strings.Count(got, "\n") < 299 {
			t.Fatalf("%s: got\n%s\nwant\n%s", version, got, want)
		}
		d.Run("umount /tmp/x && rm -r /data/x /tmp/x")
	}
}

func TestMadeSquashfsUnderVerityAndBackToExt4(t *testing.T) {
	runsIn(t, tierLong, onEachKernel)
	d := verified(t)
	d.Release("1.1", rig.As("made-squashfs"), rig.Put("/large", string(testkit.Random(1, 1<<20))))
	d.Release("1.2", rig.As("made-squashfs"), rig.After("1.1"))
	d.Release("1.3", rig.As("folder"), rig.After("1.2"))
	d.Boot()
	d.Run(leaveFiles)
	for _, step := range [][2]string{{"1.1", "squashfs"}, {"1.2", "squashfs"}, {"1.3", "ext4"}} {
		d.Update(step[0])
		d.Want("awk '/twinboot-root|dm-0/ { print $3; exit }' /proc/mounts; "+showFiles, step[1]+"\nmine mine mine")
	}
}
