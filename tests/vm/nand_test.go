package vm

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// toolsIn copies Debian's programs into a folder, with their libraries. Its script `run` starts one.
func toolsIn(t *testing.T, board rig.Board, dir string, programs ...string) string {
	packages := []string{"libubootenv-tool", "libubootenv0.1", "libc6", "zlib1g", "libyaml-0-2", "mtd-utils"}
	rig.Host(t, "sh", append([]string{"-ec", `root=$0 dir=$1; shift; mkdir -p "$dir"
		for name in 'ld-linux*' libc.so.6 libz.so.1 libyaml-0.so.2 libubootenv.so.0 "$@"; do cp -L "$(find "$root" -name "$name" -xtype f | head -n 1)" "$dir"; done`,
		board.Packages(t, packages...), dir}, programs...)...)
	run := testkit.WriteFile(t, filepath.Join(dir, "run"), "#!/bin/sh\ndir=${0%/*} name=$1; shift; exec $dir/ld-linux* --library-path $dir $dir/$name \"$@\"\n")
	rig.Host(t, "chmod", "+x", run)
	return dir
}

// nandsim forgets at a reboot, so this runs before init, and fills it from the disk. Blocks 3, 40 and 41 are bad, and reads flip bits.
// With cut=N on the command line, UBI stops writing at its Nth header.
const beforeInit = `#!/bin/sh
busybox mkdir -p /sys /d; busybox mount -t sysfs s /sys; busybox mount -t devtmpfs d /dev; busybox mount -t debugfs d /d
cd /lib/modules/*/
for pass in 1 2 3 4 5; do for module in virtio* mtd.ko nand.ko nandcore.ko bch.ko; do busybox insmod $module; done; done 2>/dev/null
busybox insmod nandsim.ko id_bytes=0x20,0xa2,0x00,0x15 badblocks=3,40,41 bitflips=1
if [ "$fresh" ]; then
	busybox head -c $fresh /dev/vda | /tools/run ubiformat -q -y /dev/mtd0 -O 2048 -f - -S $fresh
else
	busybox head -c $((509 * 131072)) /dev/vda | /tools/run nandwrite -q --skip-all-ffs /dev/mtd0 -
fi
if [ "$cut" ]; then
	busybox insmod ubi.ko mtd=0,2048
	cd /d/ubi/ubi0; echo $cut >tst_emulate_power_cut_min; echo $cut >tst_emulate_power_cut_max; echo 3 >tst_emulate_power_cut
fi
cd /; busybox umount /sys /dev /d
exec /init
`

// A nand is a device on nandsim.
type nand struct {
	*rig.Device
	t       *testing.T
	cmdline string
	// fresh is the size of the image until the first boot has written it.
	fresh int
}

func onNAND(t *testing.T, config string) *nand {
	extra := t.TempDir()
	toolsIn(t, rig.AMD64, extra+"/tools", "nandwrite", "ubiformat")
	testkit.WriteFile(t, extra+"/bin/busybox", testkit.ReadFile(t, rig.AMD64.Packages(t, "busybox-static")+"/bin/busybox"))
	testkit.WriteFile(t, extra+"/before", beforeInit)
	rig.Host(t, "sh", "-ec", `cd "$0"; chmod +x before bin/busybox; ln -s busybox bin/sh`, extra)
	d := onFlash(t, rig.Setup{Config: config, Cmdline: "rdinit=/before", InitramfsFlags: []string{"--add", extra + ":/"}}, "2048", "nandsim")
	toolsIn(t, rig.AMD64, d.Path("media/tools"), "nanddump", "ubinfo")
	const eraseSize = 128 << 10
	return &nand{d, t, d.Cmdline, bytes.LastIndex(testkit.ReadFile(t, d.Path("disk.img")), []byte("UBI#\x01"))/eraseSize*eraseSize + eraseSize}
}

const ubiDebug = "/sys/kernel/debug/ubi/ubi0/"

// boot has UBI cut the power at that header, unless it is 0.
func (n *nand) boot(cut int) {
	if n.Cmdline = n.cmdline; cut > 0 {
		n.Cmdline += fmt.Sprint(" cut=", cut)
	}
	if n.fresh > 0 {
		n.Cmdline, n.fresh = n.Cmdline+fmt.Sprint(" fresh=", n.fresh), 0
	}
	n.Boot()
	n.Run("mount -t debugfs none /sys/kernel/debug")
}

// off keeps the flash as it is, without a sync or an unmount. It reports whether UBI had cut the power.
func (n *nand) off() (wasCut bool) {
	wasCut = n.Run("cat /sys/class/ubi/ubi0/ro_mode") == "1"
	n.arm(1)
	n.Run("echo 1 >" + ubiDebug + "tst_disable_bgt; /media/tools/run nanddump -q --bb=skipbad /dev/mtd0 | dd of=/dev/vda bs=1M conv=fsync")
	n.PowerOff()
	return wasCut
}

func (n *nand) arm(cut int) {
	n.Run(fmt.Sprintf("cd %s; echo %d >tst_emulate_power_cut_min; echo %[2]d >tst_emulate_power_cut_max; echo 3 >tst_emulate_power_cut", ubiDebug, cut))
}

// erasures is the sum of UBI's counters, once its work is done.
func (n *nand) erasures() int {
	sum, err := strconv.Atoi(n.Run("sync; sleep 2; awk '{n += $2} END {print n}' " + ubiDebug + "detailed_erase_block_info"))
	testkit.Check(n.t, err)
	return sum
}

func TestNANDWithBadBlocksAndFlippedBits(t *testing.T) {
	runsIn(t, tierLong)
	n := onNAND(t, "")
	const padding = 4 << 20
	for i, version := range []string{"1.1", "1.2", "1.3"} {
		content := testkit.Random(1, padding)
		content[padding/2] = byte(i)
		n.Release(version, rig.Put("/padding", string(content)), rig.As("folder"), rig.Remove("/usr/bin/twinctl"), rig.Link("/usr/bin/twinctl", "/media/twinctl"))
	}
	testkit.WriteFile(t, n.Path("media/twinctl"), testkit.ReadFile(t, rig.Bin("amd64", "twinctl")))
	rig.Host(t, "chmod", "+x", n.Path("media/twinctl"))
	n.boot(0)
	n.Want("cat /sys/class/ubi/ubi0/bad_peb_count /sys/class/ubi/ubi0/avail_eraseblocks | xargs", "3 4")
	n.Want("/media/tools/run ubinfo -a /dev/ubi0 | awk '/^Name/ {print $2}' | xargs", "twinboot-env twinboot-a twinboot-b twinboot-data kernel initramfs boot.scr")
	last := n.erasures()
	count := func(what string, most int) {
		now := n.erasures()
		if t.Logf("%s erases %d blocks", what, now-last); now-last > most {
			t.Errorf("that is more than %d", most)
		}
		last = now
	}
	n.off()
	n.boot(0)
	count("an ordinary boot", 15)
	for _, version := range []string{"1.1", "1.2"} {
		n.Install(version)
		count(map[string]string{"1.1": "installing 6 MiB into an empty slot", "1.2": "installing 6 MiB over another image"}[version], 80)
		n.off()
		n.boot(0)
		n.Run("twinctl mark-good")
		count("its trial and confirmation", 30)
	}
	n.Install("1.3")
	count("installing 1.3, which differs from its slot in two files", 25)
	n.Run("for i in $(seq 20); do cat /dev/ubi0_1 >/dev/null; done; twinctl mark-active other")
	if flips := n.Run("cat /sys/class/mtd/mtd0/corrected_bits"); flips == "0" {
		t.Error("no bit has flipped")
	}
	n.WantStatus("booted=A A=good:1.2 B=pending:1.3 tries=3")
}

// This stands in for TestKilledAtRandom on NAND, since nandsim does not outlast being killed.
func TestUBIsOwnPowerCutsAtRandom(t *testing.T) {
	runsIn(t, tierLong, inSoak)
	n, random, landed := onNAND(t, ""), rand.New(rand.NewPCG(*seed, 0)), map[string]int{}
	// The first cut comes while the kernel makes the file system.
	if n.boot(3 + random.IntN(4)); !n.off() {
		t.Fatal("the very first boot was not cut")
	}
	for i := range max(*cuts/4, 3) {
		version, phase := fmt.Sprint("1.", i+1), []string{"install", "first boot", "confirm"}[i%3]
		n.Release(version, rig.Put("/padding", string(testkit.Random(byte(i), 1<<20))), rig.Put("/var/release-"+version, ""), rig.As("made-squashfs"))
		n.boot(0)
		n.Run(fmt.Sprintf("for dir in /data /var /etc; do echo %d >$dir/saved-%[1]d; done; sync", i+1))
		install := "twinctl install /media/" + version + ".twb"
		switch phase {
		case "install":
			n.arm(1 + random.IntN(40))
			n.Try(install)
		case "first boot":
			n.Run(install)
			n.off()
			n.boot(1 + random.IntN(10))
		case "confirm":
			n.Run(install)
			n.off()
			n.boot(0)
			n.arm(1 + random.IntN(5))
			n.Try("twinctl mark-good")
		}
		if n.off() {
			landed[phase]++
		}
		if n.boot(0); n.Run("cat /etc/version") != version {
			n.Run(install)
			n.off()
			n.boot(0)
		}
		n.Want("twinctl mark-good >/dev/null; cat /etc/version /var/release-"+version+"; for dir in /data /var /etc; do cat $dir/saved-* | awk '{n += $1} END {print n}'; done",
			version+strings.Repeat(fmt.Sprint("\n", (i+1)*(i+2)/2), 3))
		if status := n.Status(); status.Degraded || status.LastFailure != nil {
			t.Fatalf("after a cut in %s: %+v, with %+v", phase, status, status.LastFailure)
		}
		n.Run("sync")
		n.off()
		rig.Host(t, "rm", n.Path("media/"+version+".twb"))
	}
	t.Logf("cuts that came before their phase had ended: %v", landed)
}
