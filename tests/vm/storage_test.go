package vm

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// cloneDisk returns a check that the clone has not been written.
func cloneDisk(t *testing.T, d *rig.Device) func() {
	rig.Host(t, "cp", "--sparse=always", d.Path("disk.img"), d.Path("clone.img"))
	rig.Host(t, "cp", "--sparse=always", d.Path("disk.img"), d.Path("pristine.img"))
	d.QEMU = append(d.QEMU, "-drive", "if=none,id=clone,format=raw,file=clone.img")
	return func() { rig.Host(t, "cmp", d.Path("clone.img"), d.Path("pristine.img")) }
}

// The USB clone is there first. The real disk comes 8 s late, as SCSI, while the watchdog runs.
func TestLateDiskAndUSBCloneWithDriversByModalias(t *testing.T) {
	runsIn(t, tierDefault)
	d := watched(t, rig.Setup{DiskDevice: "none", InitramfsFlags: strings.Fields(
		"--driver xhci_pci --driver usb/storage --driver virtio_scsi --driver sd_mod --driver drivers/nvme/host")})
	d.Release("1.1")
	d.Offline("install", "media/1.1.twb")
	untouched := cloneDisk(t, d)
	d.QEMU = append(d.QEMU, strings.Fields("-device qemu-xhci -device usb-storage,drive=clone -device virtio-scsi-pci,id=scsi")...)
	d.PowerOn()
	d.Expect("waiting up to 30s for the disk")
	time.Sleep(5 * time.Second)
	d.Monitor("device_add scsi-hd,drive=disk,bus=scsi.0")
	d.Ready()
	d.WantStatus("booted=B A=good:1.0 B=pending:1.1 tries=0")
	d.Want("twinctl mark-good >/dev/null; grep ' /data ' /proc/mounts | cut -d' ' -f1; ls /dev/sda5; grep -c -e ^nvme -e ^usb_storage /proc/modules", "/dev/sdb5\n/dev/sda5\n1")

	// Now the clone comes last.
	d.Reboot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
	d.Run("sync")
	untouched()
	if strings.Count(d.Console(), "twinboot: booting") != 2 {
		t.Error("the watchdog reset the device")
	}
}

func TestFixedClonesAreNamedUntilOneIsPinned(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{Config: "disk_timeout = \"1s\"\n"})
	d.Release("1.1")
	d.Offline("install", "media/1.1.twb")
	untouched := cloneDisk(t, d)
	d.QEMU = append(d.QEMU, "-device", "virtio-blk-pci,drive=clone,addr=0x5")
	d.PowerOn()
	d.Expect(`cannot boot: .*several disks.*0000:00:05.0.*0000:00:10.0`)
	d.Cmdline = "twinboot.disk=0000:00:11.0"
	d.PowerOn()
	d.Expect(`cannot boot: .*is not at 0000:00:11.0`)

	d.Cmdline = "twinboot.disk=pci0000:00/0000:00:10.0"
	d.Boot()
	d.WantStatus("booted=B A=good:1.0 B=pending:1.1 tries=2")
	d.Run("touch /data/file; sync")
	untouched()
}

func TestSectorsOf4096Bytes(t *testing.T) {
	runsIn(t, tierDefault)
	d := throughUBoot(t, rig.ARM64, rig.Setup{
		Config: "verity = true\n", DiskDevice: "nvme,serial=1,logical_block_size=4096,physical_block_size=4096",
		InitramfsFlags: []string{"--module", "nvme"}, ImageFlags: []string{"--sector-size", "4096"},
	})
	d.Release("1.1", rig.As("squashfs"))
	rig.Host(t, "truncate", "-s", "+100M", d.Path("disk.img"))
	d.Boot()
	d.Update("1.1")
	d.Want("cat /sys/block/nvme0n1/queue/logical_block_size /sys/class/block/nvme0n1p5/size", "4096\n270336")
}

func TestMBRWithNumbersAndPaths(t *testing.T) {
	runsIn(t, tierDefault)
	d := throughUBoot(t, rig.ARM64, rig.Setup{
		Config: "[partitions]\nenv = 2\na = 3\nb = \"/dev/vda5\"\ndata = 6\n", ImageFlags: []string{"--mbr"},
	})
	d.Release("1.1")
	d.Boot()
	d.Update("1.1")
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
}

func TestMBRGrowsDespitePowerCuts(t *testing.T) {
	runsIn(t, tierCI)
	d := direct(t, rig.Setup{ImageFlags: []string{"--mbr"}})
	testkit.Check(t, os.Truncate(d.Path("disk.img"), 512<<20))
	untouched, link := guardFront(t, d, 0), d.Locate("twinboot-data").Start-1<<20
	check := func() {
		d.Boot()
		d.WantStatus("booted=A A=good:1.0 B=empty:")
		wantGrown(d)
		d.Shutdown()
		untouched()
	}
	writes := d.Record(check)
	rig.Host(t, "e2fsck", "-fn", d.SavePartition("6"))
	at := slices.IndexFunc(writes, func(w rig.Write) bool { return w.Offset == link })
	d.Rewind(append(slices.Clone(writes[:at]), rig.Write{Offset: link, Data: testkit.Random(1, 512)}))
	check()
}

func TestCardThatIsTooSmall(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{})
	rig.Host(t, "truncate", "-s", "-4M", d.Path("disk.img"))
	d.Boot()
	d.WantStatus("booted=A A=good:1.0 B=empty: degraded")
	d.WantExit("twinctl doctor", 1, "use a larger card, or build the image with a smaller data_size in [build], or --data-size")
}

// Every default device grows /data at its first boot. No other scenario stands for that device, so that CI cannot lose this one.
func TestDataGrowsOnALargerCardDespitePowerCuts(t *testing.T) {
	runsIn(t, tierCI)
	d := direct(t, rig.Setup{})
	standsFor(t, d, "storage=partitions")
	standsFor(t, d, "contract=twinboot")
	d.Boot()
	d.Run("echo saved >/data/file; sync")
	d.PowerOff()
	testkit.Check(t, os.Truncate(d.Path("disk.img"), 1<<30))
	check := func() {
		d.Boot()
		d.WantStatus("booted=A A=good:1.0 B=empty:")
		d.Want("cat /data/file; test $(df -m /data | awk 'NR == 2 {print $2}') -gt 700", "saved")
		d.Shutdown()
		if out := rig.Host(t, "sgdisk", "-v", d.Path("disk.img")); !strings.HasPrefix(out, "\nNo problems found") {
			t.Fatal(out)
		}
	}
	writes := d.Record(check)
	rig.Host(t, "e2fsck", "-fn", d.SavePartition("twinboot-data"))

	header := slices.IndexFunc(writes, func(w rig.Write) bool { return w.Offset == 512 })
	torn := append(slices.Clone(writes[:header]), rig.Write{Offset: 512, Data: testkit.Random(1, 512)})
	for _, cut := range [][]rig.Write{writes[:header-1], writes[:header], torn, writes[:(header+len(writes))/2]} {
		d.Rewind(cut)
		check()
	}
}

func TestFullData(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{ImageFlags: []string{"--data-size", "8M"}})
	d.Release("1.1")
	d.Release("1.2")
	d.Boot()
	d.Run("echo mine >/etc/setting; cat /dev/zero >/var/fill; cat /dev/zero >/data/fill; sync")
	d.Reboot()
	d.WantStatus("booted=A A=good:1.0 B=empty: degraded")
	wantWarning(t, d, "/data is full")
	d.Run("touch /etc/scratch")

	// The merge is put off, through two updates, the second of which replaces its source's image.
	d.Update("1.1")
	d.Update("1.2")
	d.Want("cat /etc/setting; rm /data/twinboot/persist/upper/var/fill", "mine")
	d.Reboot()
	d.WantStatus("booted=A A=good:1.2 B=good:1.1")
	d.Want("cat /etc/setting", "mine")

	d.Run("mkdir /data/many; cd /data/many; seq 8200 | xargs touch 2>/dev/null; sync")
	d.Reboot()
	d.WantStatus("booted=A A=good:1.2 B=good:1.1 degraded")
	wantWarning(t, d, "no inodes")
}

func TestCorruptData(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{ImageFlags: []string{"--data-size", "160M"}})
	d.Release("1.1")
	d.Boot()
	d.Run("echo saved >/data/file")
	d.Install("1.1")
	d.Shutdown()
	d.Overwrite("twinboot-data", 1024, make([]byte, 1024))
	damaged := d.ReadPartition("twinboot-data")
	d.Boot()
	d.Run("touch /etc/file /var/file && twinctl mark-good && sync")
	d.WantStatus("booted=B A=good:1.0 B=good:1.1 degraded")
	if !bytes.Equal(damaged, d.ReadPartition("twinboot-data")) {
		t.Error("the damaged partition was written")
	}

	checker := filepath.Join(d.Board.Packages(t, "e2fsck-static"), "sbin/e2fsck.static")
	d.BuildInitramfs(d.Kernel, "initramfs", "--module", "virtio_pci", "--module", "virtio_blk", "--add", checker+":/sbin/e2fsck")
	d.Boot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
	d.Want("cat /data/file", "saved")
}

func TestDirtyJournalInASlotIsNotReplayed(t *testing.T) {
	runsIn(t, tierDefault)
	d := direct(t, rig.Setup{})
	slot := d.SavePartition("twinboot-a")
	rig.Host(t, "debugfs", "-w", "-R", "feature needs_recovery", slot)
	dirty := testkit.ReadFile(t, slot)
	d.Overwrite("twinboot-a", 0, dirty)
	d.Boot()
	d.Shutdown()
	if !bytes.Equal(dirty, d.ReadPartition("twinboot-a")) {
		t.Error("the slot was written")
	}
}
