package vm

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// A projectDevice gets its disk and its releases from `twinboot build`.
type projectDevice struct {
	*rig.Device
	t *testing.T
}

func newProjectDevice(t *testing.T, cmdline string) projectDevice {
	t.Parallel()
	setup := hurried(rig.Setup{Flavour: "cloud-amd64", Cmdline: "console=ttyS0 quiet " + cmdline})
	return projectDevice{rig.NewBlank(t, rig.AMD64, setup), t}
}

// build adds settings to the devices' configuration and to [build], and returns what the build says.
// Version 1.0 becomes the disk, and the others are on the second disk.
func (d projectDevice) build(version, root, device, build string) string {
	testkit.WriteFile(d.t, d.Path("twinboot.toml"), fmt.Sprintf(
		"compatible = \"demo\"\nkeys = [\"release.pub\"]\nhealth.settle = \"2s\"\n%s\n"+
			"[build]\ndeltas = 0\ncmdline = %q\n%s\n",
		device, d.Cmdline, build))
	said := d.Twinboot("build", "--quick", "--version", version, root)
	if version == "1.0" {
		testkit.Check(d.t, os.Rename(d.Path("out/1.0.img"), d.Path("disk.img")))
	} else {
		testkit.Check(d.t, os.Link(d.Path("out/"+version+".twb"), d.Path("media/"+version+".twb")))
	}
	return said
}

func (d projectDevice) wantSaid(said string, phrases ...string) {
	d.t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(said, phrase) {
			d.t.Fatalf("the build does not say %q:\n%s", phrase, said)
		}
	}
}

func (d projectDevice) bootToDebugShell() {
	d.t.Helper()
	d.PowerOn()
	enterDebugShell(d.Device)
}

// bootSystemd is more patient than awaitDebian, since a first boot makes keys and starts many units.
func (d projectDevice) bootSystemd() {
	d.t.Helper()
	d.bootToDebugShell()
	d.Try("until [ -S /run/dbus/system_bus_socket ] || [ $SECONDS -gt 150 ]; do sleep 2; done")
	d.Try("timeout 150 systemctl is-system-running --wait")
	d.Want("systemctl is-system-running --wait || systemctl --failed", "running")
}

// awaitSlots waits until a trial has been confirmed.
func (d projectDevice) awaitSlots(want string) {
	d.t.Helper()
	got := d.Run("while twinctl status | grep -q pending; do sleep 1; done; " +
		"twinctl status | grep -E '^(booted|slot|degraded|warning|conflict)' | xargs")
	// Without systemd, the agent's own lines come to the console too.
	if !slices.Contains(strings.Split(got, "\n"), want) {
		d.t.Fatalf("got %q, want %q", got, want)
	}
}

// servedKey returns the host key that sshd offers.
func (d projectDevice) servedKey() string {
	d.t.Helper()
	return d.Run("until ssh-keyscan -T 30 -t ed25519 127.0.0.1 2>/dev/null | grep -o 'AAAA.*'; do sleep 1; done")
}

func keyIn(t *testing.T, root string) string {
	return strings.Fields(rig.Host(t, "tar", "-xOf", root, "./etc/ssh/ssh_host_ed25519_key.pub"))[1]
}

// firstBootCounter is enabled only by presets. It holds up a first boot while the second disk has a file "hang".
const firstBootCounter = `[Unit]
ConditionFirstBoot=yes
Wants=first-boot-complete.target
Before=first-boot-complete.target
[Service]
Type=oneshot
ExecStart=sh -c 'cat /etc/machine-id >>/var/first-boots; sync'
ExecStart=sh -c 'test ! -e /media/hang || { touch /run/hanging; sleep 999; }'
[Install]
WantedBy=multi-user.target
`

func TestDebian13HasAFirstBoot(t *testing.T) {
	runsIn(t, tierLong)
	d := newProjectDevice(t, debugShell)
	release := func(version string) string {
		return d.build(version, changedRoot(t, debian13WithoutIdentity(t), rootChanges{append: map[string]string{
			"/etc/version": version,
			"/etc/fstab":   "/dev/vdb /media ext4 ro,x-systemd.device-timeout=5min 0 0\n",
			"/usr/lib/systemd/system/first-boot-counter.service": firstBootCounter,
			// The device's package brings this unit, which Debian's presets would enable.
			"/usr/lib/systemd/system/twinboot-confirm.service": string(
				testkit.ReadFile(t, "../../packaging/systemd/twinboot-confirm.service")),
		}}), "", "")
	}
	d.wantSaid(release("1.0"), "LABEL=boot for /boot", "/dev/vda2 for /grubenv", "in place of /dev/vda4",
		"removed the swap file /swapfile", "removed the swap file /var/swap", "boots without LABEL=archive",
		"removed /etc/resolv.conf")
	release("1.1")

	testkit.WriteFile(t, d.Path("media/hang"), "")
	d.bootToDebugShell()
	for range 3 {
		d.Try("timeout 150 sh -c 'until [ -e /run/hanging ]; do sleep 2; done'")
	}
	d.Run("test -e /run/hanging || { systemctl list-jobs; journalctl -b -o cat | tail -n 50; false; }")
	d.PowerOff()
	testkit.Check(t, os.Remove(d.Path("media/hang")))

	const wasFirst = "systemctl show --value -p ConditionResult sshd-keygen; cat /var/first-boots"
	d.bootSystemd()
	id, key := d.Run("cat /etc/machine-id"), d.servedKey()
	d.Want(wasFirst, "yes\n"+id+"\n"+id)
	d.Want("cat /data/twinboot/machine-id; twinctl diff | grep /etc/machine-id; true", id)
	d.Want("systemctl is-active twinboot-agent NetworkManager; systemctl is-enabled twinboot-confirm; true",
		"active\nactive\ndisabled")
	// That is init's guard against prompts, which a ready image depends on.
	d.Want("systemctl show --value -p DropInPaths systemd-firstboot",
		"/run/systemd/system/systemd-firstboot.service.d/10-twinboot.conf")
	d.Install("1.1")
	d.Shutdown()

	d.bootSystemd()
	d.awaitSlots("booted: B slot A: good 1.0 slot B: good 1.1")
	d.Want(wasFirst, "no\n"+id+"\n"+id)
	if got := d.servedKey(); got != key {
		t.Errorf("the update has changed the host key from %s to %s", key, got)
	}
	wantSwapByTheManual(t, d)
	d.Run("twinctl reset --yes")
	d.Shutdown()

	d.bootSystemd()
	d.Want(wasFirst+" /etc/machine-id; systemctl is-active twinboot-agent", "yes\n"+id+"\n"+id+"\nactive")
	if d.servedKey() == key {
		t.Error("the host key has outlasted the reset")
	}
}

// The build takes the journal's ACL off, so systemd must give the group adm its access back.
func TestDebianAsASquashfsLetsAdminsReadTheJournal(t *testing.T) {
	runsIn(t, tierLong)
	d := newProjectDevice(t, debugShell)
	said := d.build("1.0", ordinaryDebian(t, "trixie", "systemd"), "", `filesystem = "squashfs"`)
	d.wantSaid(said, "removed the ACL of /var/log/journal")

	d.bootSystemd()
	readAs := func(group string) string {
		return "setpriv --reuid 4242 --regid 4242 --groups " + group + " head -c 8 /var/log/journal/*/system.journal 2>/dev/null"
	}
	const journalMagic = "LPKSHHRH"
	d.Want(readAs("adm")+"; echo", journalMagic)
	d.Want(readAs("users")+" || echo refused", "refused")
}

func wantSwapByTheManual(t *testing.T, d projectDevice) {
	_, rest, _ := strings.Cut(string(testkit.ReadFile(t, "../../docs/roots.md")), "```ini\n")
	unit, _, _ := strings.Cut(rest, "```")
	d.Run(fmt.Sprintf("echo %X | basenc -d --base16 >/run/systemd/system/swap.service", unit))
	d.Want("systemctl start swap && systemctl restart swap && swapon --noheadings --show=NAME", "/data/swap")
}

// shipWithRelease makes the disk with the last release, whose init knows no first boot.
func (d projectDevice) shipWithRelease(root string) {
	const commit = "46e23b3"
	old := rig.Cached(d.t, "release-amd64-"+commit, func(dir string) {
		rig.Host(d.t, "sh", "-ec", `git -C "$0" archive "$2" | tar -C "$1" -x; make -C "$1" host device-amd64`, rig.Bin(".."), dir, commit)
	})
	d.Program = filepath.Join(old, "bin/twinboot")
	defer func() { d.Program = "" }()
	testkit.WriteFile(d.t, d.Path("twinboot.toml"), fmt.Sprintf("compatible = \"demo\"\nkeys = [\"release.pub\"]\n[build]\ncmdline = %q\n", d.Cmdline))
	d.Twinboot("build", "--quick", "--version", "1.0", root)
	testkit.Check(d.t, os.Rename(d.Path("out/1.0.img"), d.Path("disk.img")))
}

// Debian 13's device has the old init, so nothing but the remedy makes keys after its reset.
func TestDebianMendsSharedKeysAndAnOpenLogin(t *testing.T) {
	runsIn(t, tierLong)
	for suite, firstBootAfterReset := range map[string]string{"bookworm": "yes", "trixie": "no"} {
		t.Run(suite, func(t *testing.T) {
			d, root := newProjectDevice(t, debugShell), ordinaryDebian(t, suite, "systemd")
			open := changedRoot(t, root, rootChanges{
				replace: map[string][2]string{"/etc/passwd": {"root:x:", "root::"}},
			})
			if firstBootAfterReset == "no" {
				d.shipWithRelease(open)
			} else {
				d.wantSaid(d.build("1.0", open, "", ""), "/etc/ssh/ssh_host_ed25519_key", "root has no password in /etc/passwd")
			}
			mended := changedRoot(t, root, rootChanges{append: map[string]string{"/etc/machine-id": "uninitialized\n"}})
			if said := d.build("1.1", mended, "", `ssh_host_keys = "renew"`); strings.Contains(said, "warning") {
				t.Fatalf("the remedy leaves a warning:\n%s", said)
			}
			const state = "systemctl show --value -p ConditionResult first-boot-complete.target; " +
				"grep ^root: /etc/passwd | cut -d: -f1,2; cat /etc/machine-id"

			// The shipped device takes the image's keys for its own, and changes the account files.
			d.PowerOn()
			d.Expect("twinboot: booting 1.0")
			d.Expect("@@prompt")
			d.Send(`useradd me && sync && echo "user" added`)
			d.Expect("user added")
			d.PowerOff()
			d.Offline("install", "media/1.1.twb")

			d.bootSystemd()
			d.awaitSlots("booted: B slot A: good 1.0 slot B: good 1.1")
			id, shared := d.Run("cat /data/twinboot/machine-id"), keyIn(t, root)
			d.Want(state+"; id -un me", "no\nroot:x\n"+id+"\nme")
			own := d.servedKey()
			if own == shared {
				t.Error("the device still has the shared key")
			}
			d.Want("systemctl restart twinboot-ssh-host-keys; cd /etc/ssh; "+
				"for key in . replaced; do ssh-keygen -yf $key/ssh_host_ed25519_key | cut -d' ' -f2; done",
				own+"\n"+shared)
			d.Run("twinctl reset --yes")
			d.Shutdown()

			d.bootSystemd()
			d.Want(state, firstBootAfterReset+"\nroot:x\n"+id)
			if got := d.servedKey(); got == shared || got == own {
				t.Errorf("after the reset, the device has an earlier key: %s", got)
			}
		})
	}
}

// serialShell takes the rig's commands. It is the one thing that these roots get for the test's sake.
const serialShell = `#!/bin/sh
exec </dev/ttyS0 >/dev/ttyS0 2>&1
export PATH=/usr/sbin:/usr/bin
stty -echo
echo @@ready
while read -r line; do (eval "$line") </dev/null; echo "@@exit $?"; done
`

// The agent confirms 1.1, and with confirm = "boot" the init system confirms 1.2.
func TestDebianWithoutSystemd(t *testing.T) {
	runsIn(t, tierLong)
	for _, initSystem := range []string{"sysvinit", "openrc", "runit"} {
		t.Run(initSystem, func(t *testing.T) {
			d, root := newProjectDevice(t, ""), ordinaryDebian(t, "trixie", initSystem)
			// These systems boot by scripts, which run many programs.
			d.ColdReboots = true
			files := map[string]string{"/etc/fstab": oldLayout, "/etc/runit/runsvdir/default/serial/run": serialShell}
			if initSystem != "runit" {
				files = map[string]string{
					"/etc/fstab": oldLayout, "/usr/bin/serial": serialShell,
					"/etc/inittab": "T0:2:respawn:/usr/bin/serial\n",
				}
			}
			const ownKeys, check = `ssh_host_keys = "device"`, `health.checks = ["/usr/bin/pgrep -x sshd"]`
			for _, r := range [][3]string{
				{"1.0", check, ownKeys}, {"1.1", check, ownKeys}, {"1.2", "", ownKeys + "\nconfirm = \"boot\""},
			} {
				files["/etc/version"] = r[0]
				d.build(r[0], changedRoot(t, root, rootChanges{append: files}), r[1], r[2])
			}
			update := func(version, wantSlots string) {
				d.Run("mount -o ro /dev/vdb /media")
				d.Send("twinctl install --reboot /media/" + version + ".twb")
				d.Expect("twinboot: booting " + version)
				d.Ready()
				d.awaitSlots(wantSlots)
			}
			d.Boot()
			// These roots have nothing that brings up the loopback, so the key is read from its file.
			const readKey = "cut -d ' ' -f 2 /etc/ssh/ssh_host_ed25519_key.pub"
			key := d.Run(readKey)
			if key == keyIn(t, root) {
				t.Error("the device has the root's host key")
			}
			const agent = "pgrep -f '^/usr/bin/twinctl agent'"
			// The agent's own lines may come between those of the command.
			d.Run("until " + agent + " >/run/killed; do sleep 1; done")
			const killed = "$(cat /run/killed)"
			d.Run("kill -9 " + killed + "; until " + agent + " | grep -vx " + killed + "; do sleep 1; done")
			update("1.1", "booted: B slot A: good 1.0 slot B: good 1.1")
			update("1.2", "booted: A slot A: good 1.2 slot B: good 1.1")
			d.Want("sleep 3; "+agent+" | wc -l", "1")
			d.Want(readKey, key)
		})
	}
}
