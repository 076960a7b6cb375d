package vm

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/state/provisioned"
	"github.com/twinboot/twinboot/internal/storage/record"
	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// ownPlaces has one of each kind: the root's layer, one behind a link, a persistent path, a direct one, and /data.
const ownPlaces = "/etc/acme/key /lib/own /var/lib/acme/key /var/lib/store/key /data/keys/key"

var likeDebian = []rig.Tweak{rig.Put("/usr/lib/libc", ""), rig.Link("/lib", "usr/lib"), rig.Put("/etc/hostname", "image\n")}

// The image's host name counts as its identity, and still must not hide the provisioned one.
const withStore = "root.direct = [\"/var/lib/store\"]\nroot.identity = [\"/etc/hostname\"]\n"

func provision(t *testing.T, d *rig.Device) {
	args := []string{"provision", "--owner", "7:8", "--add", testkit.WriteFile(t, d.Path("name"), "pump-17\r\n") + ":/etc/hostname"}
	rig.Host(t, "chmod", "640", testkit.WriteFile(t, d.Path("key"), secretText+"\n"))
	for place := range strings.FieldsSeq(ownPlaces) {
		args = append(args, "--add", "key:"+place)
	}
	d.Twinboot(append(args, "disk.img")...)
}

func wantProvisioned(d *rig.Device) {
	d.Want("cat "+ownPlaces+" | uniq -c | xargs; stat -c '%a %u:%g' "+ownPlaces+" | uniq", "5 "+secretText+"\n640 7:8")
	d.Want("cat /etc/hostname; twinctl status | grep ^device | xargs; readlink /lib", "pump-17\ndevice: pump-17\nusr/lib")
}

// outlastEverything ends with the data partition's start overwritten, and then a reset.
func outlastEverything(d *rig.Device, resetFlags string) {
	d.Release("1.1", likeDebian...)
	d.Boot()
	wantProvisioned(d)
	d.Update("1.1")
	wantProvisioned(d)

	// The device may renew what it was given, and a reset brings the factory's back.
	d.Run("for place in " + ownPlaces + "; do echo renewed >$place.new && mv $place.new $place; done")
	d.Reboot()
	d.Want("cat "+ownPlaces+" | uniq", "renewed")
	d.Run("twinctl reset --yes")
	d.Reboot()
	wantProvisioned(d)

	d.PowerOff()
	d.Overwrite("twinboot-data", 0, make([]byte, 6<<20))
	d.Overwrite("twinboot-env", 0x8000, make([]byte, 512))
	d.Boot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1 degraded")
	wantProvisioned(d)
	d.Run("twinctl reset --yes " + resetFlags)
	d.PowerOff()
	d.Overwrite("twinboot-env", 0xe1000, make([]byte, 512))
	d.Boot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
	wantProvisioned(d)
}

func TestProvisionedFilesOutlastUpdatesDamageAndResets(t *testing.T) {
	runsIn(t, tierCI)
	d := direct(t, rig.Setup{Config: withStore, Factory: likeDebian})
	provision(t, d)
	for place, want := range map[string]string{"/usr/lib": "is a folder in the image", "/lib/libc/key": "below a file of the image"} {
		out, err := exec.Command(rig.Bin("twinboot"), "provision", "--add", d.Path("key")+":"+place, d.Path("disk.img")).CombinedOutput()
		if err == nil || !strings.Contains(string(out), want) {
			t.Errorf("%s: %v: %s", place, err, out)
		}
	}
	d.Release("1.2", likeDebian...)
	outlastEverything(d, "")
	d.Want("twinctl diff | grep -c 'acme\\|hostname'; true", "0")

	// What the device has deleted stays so.
	d.Run("rm /etc/acme/key")
	d.Update("1.2")
	d.Want("ls /etc/acme | wc -l", "0")
}

func TestProvisionedFilesAreSealedAtTheFirstBoot(t *testing.T) {
	runsIn(t, tierLong)
	d := sealedPC(t, rig.Setup{Config: withStore + keepsSerial, Factory: likeDebian})
	provision(t, d.Device)
	d.Boot()
	d.wantNothingInTheClear()
	outlastEverything(d.Device, "--even-locked")

	d.PowerOff()
	testkit.WriteFile(t, d.Path("media/key"), d.recoveryKey())
	d.TPM = "second"
	d.Boot()
	d.Run("twinctl data bind --recovery-key /media/key")
	d.Reboot()
	wantProvisioned(d.Device)

	// Whoever can write the disk gets no file into a system that has /data open.
	d.Run(writeSecrets)
	d.PowerOff()
	forged, err := record.Area{Magic: provisioned.Magic, Size: 4096}.Marshal(provisioned.Record{Packed: provisioned.Files{"/etc/forged": {}}.Pack()})
	testkit.Check(t, err)
	d.Overwrite("twinboot-env", 0x8000, forged)
	d.Boot()
	d.wantSecrets()
	d.Run("[ ! -e /etc/forged ] && twinctl status | grep -q 'not the ones that /data was made with' && twinctl reset --yes")
	d.Reboot()
	d.Run("[ ! -e /data/serial ] && twinctl status | grep -q 'beside other provisioned files'")
}

func TestProvisionedFilesNeedPlaceholdersInAVerifiedRoot(t *testing.T) {
	runsIn(t, tierLong)
	d := direct(t, rig.Setup{Config: "verity = true\nroot.overlay = \"none\"\n", Factory: []rig.Tweak{rig.Put("/etc/empty", ""), rig.Put("/etc/full", "image")}})
	testkit.WriteFile(t, d.Path("key"), "own")
	d.Twinboot("provision", "--add", "key:/etc/empty", "key:/etc/full", "key:/data/key", "disk.img")
	d.Boot()
	d.Want("cat /etc/empty /etc/full /data/key", "ownimageown")
	d.Run("twinctl status | grep -q '/etc/full does not show'")
}

func TestFactoryDiskHasItsApplicationsAndAFallback(t *testing.T) {
	runsIn(t, tierLong)
	d := direct(t, rig.Setup{Factory: []rig.Tweak{withAgent}})
	for _, version := range []string{"5", "6"} {
		testkit.WriteFile(t, d.Path("model"), version)
		d.Recipe(version, "[[payload]]\nsource = \"model\"\napp = \"web\"\n", "--key", "release.key")
	}
	d.ImageFlags = []string{"--both-slots", "--factory-bundle", "media/5.twb"}
	d.BuildDisk()
	const model = "/data/twinboot/apps/web/current/model"
	wantFactoryApp := func() {
		d.Want("until [ -e /data/twinboot/factory-done ]; do sleep 1; done; cat "+model, "5")
	}
	d.Boot()
	d.WantStatus("booted=A A=good:1.0 B=good:1.0")
	wantFactoryApp()
	d.Install("6")
	d.Run("twinctl app remove web")
	d.Reboot()
	d.Run("twinctl mark-good && [ ! -e " + model + " ] && twinctl reset --yes")
	d.Reboot()
	wantFactoryApp()
	d.Run("echo mine >/etc/mine && sync")
	d.PowerOff()
	d.Overwrite("twinboot-a", 0, make([]byte, 4096))
	d.Boot()
	d.WantStatus("booted=B A=bad:1.0 B=good:1.0")
	d.Want("cat /etc/mine", "mine")
}
