package vm

import (
	"bytes"
	"encoding/gob"
	"os"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// defaults are files whose content is the release's version.
func defaults(version string, more ...string) []rig.Tweak {
	tweaks := []rig.Tweak{rig.Copy("/bin/probe", rig.Bin("arm64", "probe")), rig.As("squashfs"), rig.Link("/etc/t/link", version)}
	for _, name := range append(strings.Fields("untouched touched edited deleted chmod chown xattr gone/a remade/a remade/b to-file/a to-dir"), more...) {
		tweaks = append(tweaks, rig.Put("/etc/t/"+name, version))
	}
	return append(tweaks, rig.Put("/usr/lib/code", version), rig.Put("/var/lib/from-"+version, version))
}

const editEtc = `cd /etc/t && touch touched && echo mine >edited && rm deleted && chmod 4750 chmod && chown 7 chown && probe setxattr xattr user.note hi &&` +
	` ln -sfn mine link && rm -r gone remade to-file to-dir && mkdir remade to-dir && mkdir -m 700 new && echo 1.0 | tr -d '\n' >remade/b &&` +
	` echo mine | tee to-file to-dir/a new/a /usr/lib/code /var/lib/saved >/home/saved && sync`

func mergedEtc(version string) string {
	return strings.ReplaceAll(`chmod 4750 0 1.0
chown 644 7 1.0
edited 644 0 mine
link 777 0 mine
new 700 0
new/a 644 0 mine
remade 755 0
remade/b 644 0 NEW
remade/c 644 0 NEW
to-dir 755 0
to-dir/a 644 0 mine
to-file 644 0 mine
touched 644 0 NEW
untouched 644 0 NEW
xattr 644 0 1.0 +hi`, "NEW", version)
}

func TestSettingsCarryOverAndTheRestStartsClean(t *testing.T) {
	runsIn(t, tierDefault, onEachKernel)
	d := direct(t, rig.Setup{Factory: defaults("1.0"), Cmdline: "overlay.index=Y overlay.metacopy=Y overlay.xino_auto=Y overlay.redirect_dir=Y"})
	for _, version := range []string{"1.1", "1.2", "1.3"} {
		d.Release(version, defaults(version, "remade/c", "gone/b")...)
	}
	d.Boot()
	id := d.Run("cat /etc/machine-id")
	d.Run(editEtc)
	d.Want("twinctl diff | tr -s ' ' | grep -v /etc/t/[nrt]", "attributes /etc/t/chmod\nattributes /etc/t/chown\ndeleted /etc/t/deleted\n"+
		"edited /etc/t/edited\ndeleted /etc/t/gone\nedited /etc/t/link\nattributes /etc/t/xattr\nadded /home/saved\nedited /usr/lib/code\nadded /var/lib/saved")
	// Newer kernels call it "follow" where they make no redirects.
	d.Want("grep '^overlay / ' /proc/mounts | grep -oE '(index|metacopy|xino|redirect_dir)=[a-z]*' | sed s/follow/off/ | sort | xargs", "index=off metacopy=off redirect_dir=off xino=off")

	d.Update("1.1")
	d.Want("probe describe /etc/t", mergedEtc("1.1"))
	d.Want("cat /usr/lib/code /home/saved; echo /var/lib/*", "1.1mine\n/var/lib/from-1.1 /var/lib/saved")

	// What a failed trial does to /etc stays with it. What it does to /var does not.
	d.Install("1.2")
	d.Reboot()
	d.Run("echo trial | tee /etc/t/edited >/var/lib/saved && twinctl mark-bad")
	d.Reboot()
	d.Want("cat /etc/t/edited /var/lib/saved", "mine\ntrial")

	d.Update("1.3")
	d.Want("probe describe /etc/t", mergedEtc("1.3"))
	if d.Want("cat /etc/machine-id", id); len(id) != 32 {
		t.Errorf("machine id %q", id)
	}
	d.Want("ls /data/twinboot/layers | wc -l", "2")
}

func TestChangeOfImageSurvivesAPowerCutAtEveryWrite(t *testing.T) {
	runsIn(t, tierLong)
	// The same boot makes Docker's folder a direct path, and copies the image's files into /data.
	ownData := files("/data/seed/a=image", "/data/seed/b=image", "/data/seed/sub/c=image")
	d := direct(t, rig.Setup{
		Factory:    append(defaults("1.0"), oldVar, shippedStore, ownData, withSettings("root.direct = []")),
		ImageFlags: []string{"--data-size", "8M"}, InitramfsFlags: []string{"--module", "loop"},
	})
	d.Release("1.1", append(defaults("1.1", "remade/c"), newVar, shippedStore, ownData)...)
	d.Boot()
	d.Run(editStore + " && rm -r /data/twinboot/filled /data/seed")
	d.Run(editEtc)
	d.Run(editVar)
	d.Install("1.1")
	recording := struct {
		Before          []byte
		Writes          []rig.Write
		Image, OldImage string
		Armed           uint64
	}{Image: d.Status().Slots["B"].ImageHash, OldImage: d.Status().Slots["A"].ImageHash, Armed: d.Status().Generation}
	d.PowerOff()
	recording.Before = d.ReadPartition("twinboot-data")
	data := d.Locate("twinboot-data")
	for _, write := range d.Record(func() { d.Boot(); d.Run("sync") }) {
		if write.Offset -= data.Start; write.Offset >= 0 {
			recording.Writes = append(recording.Writes, write)
		}
	}
	var encoded bytes.Buffer
	testkit.Check(t, gob.NewEncoder(&encoded).Encode(recording))
	testkit.WriteFile(t, d.Path("media/recording"), encoded.Bytes())

	d.Boot()
	d.Want("probe describe /etc/t", mergedEtc("1.1"))
	d.Want(showStore, editedStore)
	d.Want("cat /data/seed/a /data/seed/b /data/seed/sub/c", "image\nimage\nimage")
	d.Run("twinctl mark-good; mount -t squashfs -o ro /dev/vda3 /tmp; probe cuts /media/recording /tmp >/run/cuts 2>&1 &")
	for running := 0; running == 0; {
		_, running = d.Try("sleep 5; pidof probe")
	}
	if out := d.Run("cat /run/cuts"); strings.HasSuffix(out, "cuts survived") {
		t.Log(out)
	} else {
		t.Error(out)
	}
	if len(recording.Writes) < 10 {
		t.Errorf("only %d writes were recorded", len(recording.Writes))
	}
}

func TestOtherOverlayModes(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{})
	modes := [][2]string{{"1.1", "discard"}, {"1.2", "memory"}, {"1.3", "none"}}
	for _, m := range modes {
		d.Release(m[0], rig.Put("/etc/machine-id", ""), rig.Put("/etc/twinboot/twinboot.toml", "root.overlay = \""+m[1]+"\"\n"))
	}
	d.Boot()
	id := d.Run("cat /etc/machine-id")
	for _, m := range modes {
		d.Update(m[0])
		d.Want("echo "+m[1]+" >/var/mode; touch /etc/scratch 2>/dev/null; find /etc /data -name scratch | wc -l", map[string]string{"discard": "2", "memory": "1", "none": "0"}[m[1]])
		d.Reboot()
		d.Want("cat /var/mode /etc/machine-id; find /etc /data -name scratch", m[1]+"\n"+id)
	}
	d.WantStatus("booted=B A=good:1.2 B=good:1.3")
}

func TestChangingThePersistentPathsLosesNothing(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{})
	more := rig.Put("/etc/twinboot/twinboot.toml", "root.persist = [\"/var/lib\", \"/etc/app\", \"/opt\"]\n")
	d.Release("1.1", more)
	d.Release("1.2", more)
	d.Boot()
	d.Run("mkdir /etc/app /var/lib /opt && echo old | tee /etc/app/key /var/lib/db /opt/db /home/note")
	d.Install("1.1")
	d.Reboot()
	d.Want("cat /etc/app/key /var/lib/db /opt/db; twinctl mark-bad >/dev/null", "old\nold\nold")
	d.Reboot()
	d.Run("echo new | tee /etc/app/key /opt/db")
	d.Update("1.2")
	d.Want("cat /etc/app/key /opt/db /data/twinboot/persist/upper/home/note", "new\nnew\nold")
	wantWarning(t, d, "/home/note is hidden")
}

func TestLargePathBecomesPersistentOnAFullPartition(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{ImageFlags: []string{"--data-size", "16M"}})
	d.Release("1.1", rig.Put("/etc/twinboot/twinboot.toml", "root.persist = [\"/opt\"]\n"))
	d.Boot()
	sum := d.Run("mkdir /opt; echo old >/opt/db; head -c 7000000 /dev/urandom >/opt/large; cat /dev/zero >/data/fill 2>/dev/null; md5sum /opt/large")
	d.Update("1.1")
	wantWarning(t, d, "/opt does not persist")
	d.Want("cat /opt/db; md5sum /opt/large; rm /data/fill", "old\n"+sum)
	d.Reboot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
	d.Run("echo new >/opt/db")
	d.Reboot()
	d.Want("cat /opt/db; md5sum /opt/large", "new\n"+sum)
}

func TestRollbackOnAFullPartitionLeavesTheTrialsSettingsBehind(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{ImageFlags: []string{"--data-size", "8M"}})
	d.Release("1.1", rig.Put("/etc/twinboot/twinboot.toml", "hooks.before_install = [\"/bin/forgotten\"]\n"))
	d.Release("1.2")
	d.Boot()
	d.Run("echo mine >/etc/setting")
	d.Install("1.1")
	d.Reboot()
	d.WantExit("twinctl mark-good", 4, "stays on trial: hooks.before_install")
	d.WantExit("twinctl doctor", 1, "/bin/forgotten")
	d.Run("echo spoilt >/etc/setting; cat /dev/zero >/data/fill; twinctl mark-bad")
	d.Reboot()
	d.WantStatus("booted=A A=good:1.0 B=bad:1.1 degraded")
	d.Run("rm /data/fill")
	d.Update("1.2")
	d.Want("cat /etc/setting", "mine")
}

func TestLayerThatBreaksInitIsLeftOut(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{})
	d.Boot()
	d.Run("rm /sbin/init")
	d.Reboot()
	d.WantStatus("booted=A A=good:1.0 B=empty: degraded")
}

func TestReset(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{Config: "reset.keep = [\"/etc/keys/*.pem\", \"/data/serial\", \"/var/lib/id\"]\n"})
	d.Release("2.0", rig.Floor("2.0"))
	d.Boot()
	d.Update("2.0")
	const kept = "stat -c '%a %u %s' /etc/keys /etc/keys/* /data/serial /var/lib/id/*; cat /etc/machine-id"
	d.Run("mkdir -p /var/lib/id && mkdir -m 700 /etc/keys && echo kept | tee /etc/keys/a.pem /data/serial /var/lib/id/x && chown 7 /etc/keys/a.pem")
	want := d.Run(kept)
	d.Run("for dir in /data /etc /etc/keys /home /var/lib; do yes MARKER | head -c 300000 >$dir/MARKER; done; sync; rm /home/MARKER")
	d.WantExit("twinctl reset", 2, "--yes")
	d.WantExit("cp /data/MARKER /var/lib/id && twinctl reset --yes", 4, "too large")
	d.Run("rm /var/lib/id/MARKER && twinctl reset --yes && sync")
	check := func() {
		d.Boot()
		d.Want(kept, want)
		if status := d.WantStatus("booted=B A=good:1.0 B=good:2.0"); status.Floor != "2.0" || status.ResetPending {
			t.Fatalf("status: %+v", status)
		}
		d.Shutdown()
		if bytes.Contains(testkit.ReadFile(t, d.Path("disk.img"))[d.Locate("twinboot-data").Start:], []byte("MARKER")) {
			t.Fatal("user data is still on the partition")
		}
	}
	writes := d.Record(check)
	rig.Host(t, "e2fsck", "-fn", d.SavePartition("twinboot-data"))

	// The power fails around each write of the state partition, and half way between.
	env, last := d.Locate("twinboot-env"), 0
	for i, write := range writes {
		if write.Offset >= env.Start && write.Offset < env.Start+env.Size {
			for _, cut := range map[bool][]int{true: {(last + i) / 2, i}, false: {i}}[i-last > 10] {
				t.Logf("cut at write %d of %d", cut, len(writes))
				d.Rewind(writes[:cut])
				check()
			}
			last = i
		}
	}
	if last == 0 {
		t.Error("no write of the state was recorded")
	}
}

func TestResetSparesABootPartition(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{})
	conf, err := os.OpenFile(d.Path("twinboot.toml"), os.O_APPEND|os.O_WRONLY, 0)
	testkit.Check(t, err)
	_, err = conf.WriteString("partitions.data = \"twinboot-boot\"\n")
	testkit.Check(t, err)
	testkit.Check(t, conf.Close())
	d.BuildInitramfs(d.Kernel, "initramfs", "--module", "virtio_pci", "--module", "virtio_blk")
	before := d.ReadPartition("twinboot-boot")
	d.Offline("reset", "--yes")
	d.Boot()
	d.WantFailure("1.0", "reset", "boot files")
	if !bytes.Equal(before, d.ReadPartition("twinboot-boot")) {
		t.Error("the boot partition changed")
	}
}
