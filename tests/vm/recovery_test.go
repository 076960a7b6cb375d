package vm

import (
	"bytes"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

const (
	leaveFiles = "mkdir -p /var/lib && echo mine | tee /etc/mine /var/lib/mine /data/mine >/dev/null && sync"
	showFiles  = "cat /etc/mine /var/lib/mine /data/mine | xargs"
)

// newWithSticks makes a device that has run 2.0, with a floor of 1.5.
// Its hook and the bundle's file would both fail in an initramfs.
func newWithSticks(t *testing.T, settings string) *rig.Device {
	hook := rig.Put("/bin/hook", "#!/bin/sh\n")
	d := direct(t, rig.Setup{
		Config: "recovery = true\nhooks.before_install = [\"/bin/hook\"]\n" + settings, QEMU: []string{"-device", "qemu-xhci"}, Factory: []rig.Tweak{hook},
	})
	d.Twinboot("keygen", "--out", "stranger")
	d.Release("2.0", hook, rig.Floor("1.5"))
	d.Release("1.6", hook, rig.Put("/large", string(testkit.Random(1, 24<<20))))
	d.Release("9.0", rig.SignedBy("stranger"))
	for name, versions := range map[string]string{"refused": "1.0 9.0", "good": "1.0 1.6 9.0"} {
		makeStick(t, d, name, `mkfs.vfat "$0"; for v in `+versions+`; do mcopy -i "$0" media/$v.twb ::; done`)
	}
	d.Boot()
	d.Run("! grep -q xhci /proc/modules")
	d.Update("2.0")
	d.Run(leaveFiles)
	d.Shutdown()
	return d
}

func newRuined(t *testing.T, settings string) *rig.Device {
	d := newWithSticks(t, settings)
	for _, slot := range []string{"twinboot-a", "twinboot-b"} {
		d.Overwrite(slot, 0, make([]byte, 1<<20))
	}
	return d
}

func withStick(d *rig.Device, name string) {
	d.QEMU = []string{"-device", "qemu-xhci", "-drive", "if=none,format=raw,id=stick,file=" + name, "-device", "usb-storage,drive=stick"}
}

func wantRecovered(d *rig.Device) {
	d.Ready()
	d.Want("cat /etc/version; twinctl mark-good >/dev/null; "+showFiles, "1.6\nmine mine mine")
	d.Run("twinctl status | grep -q 'floor: *1.5' && twinctl log | grep -q 'recovery: install done .*usb:sda/1.6.twb'")
}

func TestRecoveryFromAStickWithBothSlotsRuined(t *testing.T) {
	runsIn(t, tierCI)
	d := newRuined(t, "")
	data := d.ReadPartition("twinboot-data")
	d.PowerOn()
	d.Expect("recovery: plug in a USB stick")
	plug(d, "refused", "")
	d.Expect("9.0.twb: untrusted")
	d.Expect("1.0.twb: .*below this device's floor")
	d.Expect("nothing to install")
	// It tries its slots again.
	d.Expect("twinboot: rebooting")
	d.Expect("recovery: plug in a USB stick")
	if !bytes.Equal(data, d.ReadPartition("twinboot-data")) {
		t.Error("/data was written")
	}
	d.Monitor("device_del refused")
	plug(d, "good", "")
	wantRecovered(d)
}

func TestRecoveryWithTheStateRuinedTooAndACut(t *testing.T) {
	runsIn(t, tierLong)
	d := newRuined(t, "verity = true\n")
	d.Overwrite("twinboot-env", 0, testkit.Random(2, 1<<20))
	withStick(d, "refused")
	d.PowerOn()
	d.Expect("the boot state is lost")
	d.Expect("1.0.twb: .*below this device's floor")
	withStick(d, "good")
	for _, moment := range []string{"writing: [3-6]0%", "verifying: [3-9]0%"} {
		d.PowerOn()
		d.Expect(moment)
	}
	d.PowerOn()
	wantRecovered(d)
	d.Update("2.0")
	d.Want(showFiles, "mine mine mine")
}

func TestRecoveryTakesTheActiveSlotIfTheOtherIsWorn(t *testing.T) {
	runsIn(t, tierLong)
	d := newRuined(t, "")
	d.Faults = []rig.Fault{{Partition: "twinboot-a", Offset: 1024, Writes: true}}
	withStick(d, "good")
	d.PowerOn()
	d.Expect("installed 1.6 in slot B")
	wantRecovered(d)
}

func TestRecoveryOnASinglePartition(t *testing.T) {
	runsIn(t, tierLong)
	d := newRuined(t, "storage = \"files\"\n")
	withStick(d, "good")
	d.PowerOn()
	wantRecovered(d)
}

func wantRecoveredAfterVerifying(d *rig.Device) {
	withStick(d, "good")
	d.PowerOn()
	d.Expect("verifying all of slot B")
	d.Expect("installed 1.6 in slot A")
	wantRecovered(d)
}

func TestRecoveryOfASlotThatMountsAndCrashes(t *testing.T) {
	runsIn(t, tierLong)
	d := newWithSticks(t, "")
	d.Overwrite("twinboot-a", 0, make([]byte, 1<<20))
	// The programs lose their code, and keep the start that init checks.
	slot := d.ReadPartition("twinboot-b")
	for at := 0; at < len(slot); at += 4096 {
		if bytes.HasPrefix(slot[at:], []byte("\x7fELF")) {
			d.Overwrite("twinboot-b", int64(at)+1<<20, bytes.Repeat([]byte{0xf4}, 768<<10))
		}
	}
	wantRecoveredAfterVerifying(d)
}

func TestRecoveryOfAVerifiedSlotAfterShortBoots(t *testing.T) {
	runsIn(t, tierLong)
	d := newWithSticks(t, "verity = true\n")
	d.Overwrite("twinboot-a", 0, make([]byte, 1<<20))
	d.Overwrite("twinboot-b", int64(bytes.Index(d.ReadPartition("twinboot-b"), []byte("twinboot reads the features"))), []byte("rot"))
	for range 2 {
		d.Boot()
		d.PowerOff()
	}
	wantRecoveredAfterVerifying(d)
}
