package vm

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/rig"
	"github.com/twinboot/twinboot/internal/testkit"
)

// debianImage adds twinctl and its unit to Debian. A rebuild has other host keys,
// as a real one does, and leaves confirming to the agent.
func debianImage(t *testing.T, rebuilt bool) string {
	dir := rig.Bootstrap(t, "debian-root", rig.DebianPackages,
		`--customize-hook=mkdir -p "$1/tmp/etc/ssh" && chroot "$1" ssh-keygen -A -f /tmp`, "--customize-hook=copy-out /tmp/etc .")
	source, err := os.Open(filepath.Join(dir, "root.tar"))
	testkit.Check(t, err)
	defer source.Close()
	var archive bytes.Buffer
	out := tar.NewWriter(&archive)
	add := func(header tar.Header, content []byte) {
		header.Size = int64(len(content))
		testkit.Check(t, out.WriteHeader(&header))
		_, err := out.Write(content)
		testkit.Check(t, err)
	}
	for in := tar.NewReader(source); ; {
		header, err := in.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		testkit.Check(t, err)
		content, err := io.ReadAll(in)
		testkit.Check(t, err)
		if rebuilt && strings.HasPrefix(header.Name, "./etc/ssh/ssh_host_") {
			content = testkit.ReadFile(t, filepath.Join(dir, header.Name))
		}
		add(*header, content)
	}
	unit := map[bool]string{false: "twinboot-confirm.service", true: "twinboot-agent.service"}[rebuilt]
	add(tar.Header{Name: "./usr/bin/twinctl", Mode: 0o755}, testkit.ReadFile(t, rig.Bin("amd64", "twinctl")))
	add(tar.Header{Name: "./usr/lib/systemd/system/" + unit, Mode: 0o644}, testkit.ReadFile(t, "../../packaging/systemd/"+unit))
	add(tar.Header{Name: "./etc/systemd/system/multi-user.target.wants/" + unit, Typeflag: tar.TypeSymlink, Linkname: "/usr/lib/systemd/system/" + unit}, nil)
	testkit.Check(t, out.Close())

	image := filepath.Join(t.TempDir(), "debian.img")
	cmd := exec.Command("mksquashfs", "-", image, "-tar", "-comp", "zstd", "-Xcompression-level", "1", "-root-mode", "755", "-root-uid", "0", "-root-gid", "0")
	cmd.Stdin = &archive
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("mksquashfs: %v\n%s", err, out)
	}
	return image
}

// passBothGates shows two gates in one trial, since a boot is slow. A veto keeps the first from confirming.
func passBothGates(d *rig.Device) {
	const attempts = "twinctl log | grep -c 'confirm.*refused'"
	d.Want("sleep 4; "+attempts+"; true", "0")
	d.Run("systemd-run --unit late sleep 1000 && until " + attempts + "; do sleep 1; done")
	d.Run(`systemctl stop twinboot-agent && printf 'health.units = []\nhooks.before_confirm = []\n' >/run/no-checks.toml`)
	d.Run("systemd-run twinctl --config /run/no-checks.toml agent && while twinctl status | grep -q pending; do sleep 1; done")
}

func TestDebianWithSystemd(t *testing.T) {
	t.Parallel()
	// systemd's debug shell is the way in, so that nothing more is added to the image.
	d := rig.NewBlank(t, rig.AMD64, hurried(rig.Setup{
		Config: "health.settle = \"2s\"\nhealth.units = [\"late.service\"]\nhooks.before_confirm = [\"/bin/false\"]\n",
		Direct: true, ImageFlags: []string{"--slot-size", "128M", "--data-size", "128M"},
		Cmdline: `systemd.debug_shell=ttyS0 systemd.mask=serial-getty@ttyS0.service systemd.setenv="PROMPT_COMMAND=echo @@prompt"`,
	}))
	d.BuildInitramfs(d.Kernel, "initramfs", "--module", "virtio_pci", "--module", "virtio_blk")
	d.Bundle("1.0", debianImage(t, false), "--key", "release.key")
	d.Bundle("1.1", debianImage(t, true), "--key", "release.key")
	d.BuildDisk()
	slot := d.ReadPartition("twinboot-a")

	boot := func(onTrial bool, wantSlots, last string) (identity string) {
		d.PowerOn()
		d.Expect("@@prompt")
		d.Send(`stty -echo; echo @@"ready"; while read -r line; do (eval "$line") </dev/null 2>&1 | cat; echo "@@exit ${PIPESTATUS[0]}"; done`)
		d.Ready()
		d.Want("until [ -S /run/dbus/system_bus_socket ]; do sleep 1; done; systemctl is-system-running --wait || systemctl --failed", "running")
		if onTrial {
			passBothGates(d)
		}
		d.Want("twinctl status | grep -E '^(booted|slot|degraded|warning)' | xargs", wantSlots)
		identity = d.Run("cat /etc/machine-id; ssh-keyscan 127.0.0.1 2>/dev/null | sort")
		d.Run(last)
		d.Shutdown()
		data := d.SavePartition("twinboot-data")
		if super := rig.Host(t, "dumpe2fs", "-h", data); strings.Contains(super, "needs_recovery") {
			t.Errorf("/data was not left clean:\n%s", super)
		}
		rig.Host(t, "e2fsck", "-fn", data)
		return identity
	}
	first := boot(false, "booted: A slot A: good 1.0 slot B: empty", "true")
	d.Offline("install", "media/1.1.twb")
	updated := boot(true, "booted: B slot A: good 1.0 slot B: good 1.1", "twinctl mark-bad")
	rolledBack := boot(false, "booted: A slot A: good 1.0 slot B: bad 1.1", "true")
	if !strings.Contains(first, "ssh-ed25519") || updated != first || rolledBack != first {
		t.Errorf("the identity changed:\n%s\n\n%s\n\n%s", first, updated, rolledBack)
	}
	if !bytes.Equal(slot, d.ReadPartition("twinboot-a")) {
		t.Error("the slot was written")
	}
}
