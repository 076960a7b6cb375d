package vm

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

const flashSize = 64 << 20

func moduleFlags(names string) (flags []string) {
	for _, name := range strings.Fields(names) {
		flags = append(flags, "--module", name)
	}
	return flags
}

// padFlash fills an image up with erased blocks.
func padFlash(t *testing.T, path string, size int) {
	image := testkit.ReadFile(t, path)
	testkit.WriteFile(t, path, append(image, bytes.Repeat([]byte{0xff}, size-len(image))...))
}

// onFlash makes a device whose disk is an image of UBI. QEMU loads the kernel, so the image has stand-ins for that.
func onFlash(t *testing.T, setup rig.Setup, pageSize, modules string) *rig.Device {
	return onFlashOf(t, rig.AMD64, setup, "128K", pageSize, "virtio_pci virtio_blk "+modules)
}

func onFlashOf(t *testing.T, board rig.Board, setup rig.Setup, eraseSize, pageSize, modules string) *rig.Device {
	t.Parallel()
	setup.Direct, setup.Config, setup.InitramfsFlags = true, "storage = \"ubi\"\n"+setup.Config, append(moduleFlags(modules), setup.InitramfsFlags...)
	setup.ImageFlags = []string{"--erase-size", eraseSize, "--page-size", pageSize, "--slot-size", "14M", "--data-size", "8M", "--kernel", "release.pub", "--initramfs", "release.pub"}
	d := rig.NewBlank(t, board, hurried(setup))
	d.BuildInitramfs(d.Kernel, "initramfs")
	d.Release("1.0", append(slices.Clone(setup.Factory), rig.As("squashfs"))...)
	d.BuildDisk()
	padFlash(t, d.Path("disk.img"), flashSize)
	return d
}

// onNOR makes a 32-bit device whose flash is an emulated chip, kept in a file. It has high memory.
func onNOR(t *testing.T, setup rig.Setup) *rig.Device {
	return onFlashOf(t, rig.AspeedFromNOR, setup, "256K", "1", "sdhci_of_aspeed mmc_block spi_nor spi_aspeed_smc")
}

// A disk stands in for flash that outlasts a reboot. What the kernel has not synced to it is lost in any order, so these tests cut no power.
const block2mtd = "block2mtd.block2mtd=/dev/vda,128KiB "

const usbModules = "xhci_pci usb-storage sd_mod vfat nls_cp437 nls_ascii nls_utf8"

// liveALife takes a device with one try, the agent and USB through all that does not depend on its storage.
func liveALife(t *testing.T, d *rig.Device) {
	base := slices.Clip(append(slices.Clone(lifeBase), rig.As("squashfs")))
	cert, key := testkit.Certificate(t, "server", time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
	testkit.WriteFile(t, d.Path("media/server.pem"), append(cert, key...))
	rig.Host(t, "env", "GOARCH="+d.Board.Arch, "go", "build", "-o", d.Path("media/probe"), "./probe")
	d.Release("1.1", append(base, rig.Put("/etc/shipped", "1.1\n"), rig.Put("/var/shipped", "1.1\n"))...)
	d.Release("1.2", append(base, rig.CrashingInit)...)
	d.Release("1.3", append(base, rig.Put("/etc/shipped", "1.3\n"))...)
	makeStick(t, d, "stick", `mkfs.vfat "$0"; mcopy -i "$0" media/1.3.twb ::`)

	d.Boot()
	d.Run("echo mine | tee /etc/setting /var/db /data/file /data/key && rm /etc/doomed && twinctl doctor && sync")
	id := d.Run("cat /etc/machine-id")
	if out := d.Run("ifconfig lo up; /media/probe serve /media/server.pem & twinctl install --http-ca /media/server.pem https://127.0.0.1/media/1.1.twb"); !strings.Contains(out, "reused") {
		t.Errorf("the download says: %s", out)
	}
	d.Reboot()
	d.WantStatus("booted=B A=good:1.0 B=pending:1.1 tries=0")
	d.Want("twinctl mark-good >/dev/null; test -e /etc/doomed || cat /etc/setting /etc/shipped /var/db /var/shipped /data/file | xargs", "mine 1.1 mine 1.1 mine")
	d.Run("until dmesg | grep -q 'slot B is confirmed'; do sleep 1; done")

	d.Install("1.2")
	d.Reboot()
	d.WantStatus("booted=B A=bad:1.2 B=good:1.1")

	// A full file system stops neither an install, nor a trial, nor a confirmation.
	d.Run("cat /dev/urandom >/data/filler; sync; for i in 1 2 3 4; do cat /dev/urandom >/data/filler$i; done; sync; true")
	plug(d, "stick", "")
	d.Ready()
	d.Run("twinctl mark-good")
	d.WantStatus("booted=A A=good:1.3 B=good:1.1 degraded")
	// The agent now looks at the stick again, and locks the slots while it does.
	awaitLog(d, "nothing to install on")
	d.Run("twinctl mark-bad booted && twinctl mark-active booted && twinctl mark-good")

	d.Run("twinctl reset --yes")
	d.Reboot()
	d.Want("ls /data /etc/setting /var/db 2>/dev/null | xargs; cat /data/key /etc/shipped /etc/machine-id | xargs", "/data: key twinboot\nmine 1.3 "+id)
	if status := d.Status(); status.Degraded || len(status.Warnings) > 0 {
		t.Errorf("%+v", status)
	}
}

var lifeBase = []rig.Tweak{withAgent, rig.Put("/etc/doomed", "")}

const lifeConfig = "tries = 1\nreset.keep = [\"/data/key\"]\n"

func TestLifeOnUBI(t *testing.T) {
	runsIn(t, tierCI)
	d := onFlash(t, rig.Setup{
		Config: lifeConfig + "verity = true\n", Cmdline: block2mtd, Factory: lifeBase, QEMU: []string{"-device", "qemu-xhci"},
	}, "1", "block2mtd "+usbModules)
	standsFor(t, d, "storage=ubi")
	liveALife(t, d)

	// The volume is erased, and not only emptied.
	const secret = "what the last owner left"
	d.Run("(head -c 4000 /dev/urandom; echo " + secret + ") | tail -c 100 >/data/secret && sync")
	holdsSecret := func() bool { return bytes.Contains(testkit.ReadFile(t, d.Path("disk.img")), []byte(secret)) }
	if !holdsSecret() {
		t.Fatal("the secret is not to be seen on the flash, so this shows nothing")
	}
	d.Run("twinctl reset --yes")
	d.Reboot()
	if d.Run("sync"); holdsSecret() {
		t.Error("the secret has outlasted a reset")
	}
	generation := d.Status().Generation
	if d.Reboot(); d.Status().Generation != generation {
		t.Error("an ordinary boot has written the state")
	}

	// UBIFS counts no inodes, which must not be taken for a lack of room to copy.
	d.Release("1.4", rig.As("squashfs"), rig.Put("/etc/twinboot/twinboot.toml", "root.persist = [\"/opt\"]\n"))
	d.Boot()
	d.Run("mkdir /opt && echo old >/opt/db")
	d.Install("1.4")
	d.Reboot()
	d.Run("echo migrated >>/opt/db && twinctl mark-bad")
	d.Reboot()
	d.Want("cat /opt/db", "old")
}

// ubiblock crashes the kernel when it reads into high memory, which is where files and direct reads go.
func TestHighMemoryOnNOR(t *testing.T) {
	runsIn(t, tierCI)
	d := onNOR(t, rig.Setup{})
	small := []rig.Tweak{rig.Remove("/usr/bin/twinctl"), rig.Link("/usr/bin/twinctl", "/media/twinctl")}
	rig.Host(t, "cp", rig.Bin("arm", "twinctl"), d.Path("media"))
	d.Release("1.1", rig.As("squashfs"), rig.Remove("/sbin/init"))
	d.Release("1.2", append(small, rig.As("folder"))...)
	d.Release("1.3", append(small, rig.As("erofs"))...)
	d.Boot()
	d.Run("grep 'HighTotal: *[1-9]' /proc/meminfo")
	d.Install("1.1")
	d.Reboot()
	// The slot that init has given up must be free to be written.
	d.WantStatus("booted=A A=good:1.0 B=bad:1.1")
	d.Update("1.2")
	d.Update("1.3")
	d.Run("echo mine >/data/file && twinctl reset --yes")
	d.Reboot()
	d.Want("ls /data; cat /sys/class/ubi/ubi0/avail_eraseblocks", "twinboot\n4")
	if status := d.WantStatus("booted=A A=good:1.3 B=good:1.2"); len(status.Warnings) > 0 {
		t.Error(status.Warnings)
	}
}

func TestLifeInFiles(t *testing.T) {
	runsIn(t, tierCI)
	d := throughUBoot(t, rig.ARM, rig.Setup{
		Config: lifeConfig + "storage = \"files\"\n", Factory: lifeBase, QEMU: []string{"-device", "qemu-xhci"},
		InitramfsFlags: moduleFlags(usbModules), ImageFlags: []string{"--slot-size", "32M", "--data-size", "8M"},
	})
	standsFor(t, d, "storage=files")
	rig.Host(t, "e2fsck", "-fn", d.SavePartition("1"))
	info, err := os.Stat(d.Path("disk.img"))
	testkit.Check(t, err)
	testkit.Check(t, os.Truncate(d.Path("disk.img"), info.Size()+16<<20))
	size := d.Locate("1").Size
	liveALife(t, d)
	d.Shutdown()
	if rig.Host(t, "e2fsck", "-fn", d.SavePartition("1")); d.Locate("1").Size <= size {
		t.Error("the partition has not grown")
	}
}

func TestDamagedFilesStillTakeUpdates(t *testing.T) {
	runsIn(t, tierLong)
	d := throughUBoot(t, rig.ARM64, rig.Setup{Config: "storage = \"files\"\nverity = true\n", LoaderSuite: "trixie", ImageFlags: []string{"--slot-size", "200M"}})
	d.Release("1.1")
	d.Release("1.2")
	d.Offline("install", "media/1.1.twb")
	d.Boot()
	d.Run("twinctl mark-good && echo mine >/data/file && sync && echo test >/sys/fs/ext4/vda1/trigger_fs_error")
	d.Reboot()
	d.WantExit("touch /data/new", 1, "Read-only")
	d.Update("1.2")
	d.Want("cat /data/file", "mine")
	d.WantStatus("booted=A A=good:1.2 B=good:1.1 degraded")
}

// U-Boot for QEMU has no ubi command, so a file stands in for each volume, and the rest of the script runs as it is.
func TestScriptForUBI(t *testing.T) {
	runsIn(t, tierLong)
	d := throughUBoot(t, rig.ARM64, rig.Setup{})
	testkit.WriteFile(t, d.Path("ubi.toml"), string(testkit.ReadFile(t, d.Path("twinboot.toml")))+"storage = \"ubi\"\n")
	d.Twinboot("image", "--config", "ubi.toml", "--arch", "arm64", "--bundle", "media/1.0.twb", "--kernel", "release.pub", "--initramfs", "release.pub",
		"--cmdline", "console=ttyAMA0 quiet from=ubi "+d.Cmdline, "--dtb", testkit.WriteFile(t, d.Path("dtb"), d.DeviceTree()),
		"--erase-size", "128K", "--page-size", "2048", "--slot-size", "96M", "--data-size", "8M", "--out", "ubi.img")
	image := testkit.ReadFile(t, d.Path("ubi.img"))
	script, _, _ := bytes.Cut(image[bytes.LastIndex(image, []byte(`test "x${kernel_addr_r}" != x`)):], []byte{0xff})
	if bytes.Count(script, []byte("ubi read ")) != 3 {
		t.Fatalf("the script:\n%s", script)
	}
	testkit.WriteFile(t, d.Path("boot.cmd"), bytes.ReplaceAll(script, []byte("ubi read "), []byte("load virtio 0:1 ")))
	rig.Host(t, "mkimage", "-A", "arm64", "-T", "script", "-C", "none", "-d", d.Path("boot.cmd"), d.Path("boot.scr"))
	rig.Host(t, "mcopy", "-o", "-i", fmt.Sprint(d.Path("disk.img"), "@@", d.Locate("1").Start), d.Path("boot.scr"), d.Path("dtb"), "::")
	d.Boot()
	d.Run("grep from=ubi /proc/cmdline")
}
