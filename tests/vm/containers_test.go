package vm

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

const enginePackages = "systemd,systemd-sysv,udev,dbus,docker.io,podman,uidmap,kmod," +
	"tiny-initramfs,linux-image-cloud-amd64"

func debianWithEngines(t *testing.T) string {
	var flags []string
	for _, dir := range []string{"doc", "man", "locale"} {
		flags = append(flags, "--dpkgopt=path-exclude=/usr/share/"+dir+"/*")
	}
	return filepath.Join(rig.Bootstrap(t, rig.Suite, "debian-engines", enginePackages, flags...), "root.tar")
}

// tarOf takes names and contents in turn.
func tarOf(t *testing.T, entries ...string) string {
	var archive bytes.Buffer
	out := tar.NewWriter(&archive)
	for i := 0; i < len(entries); i += 2 {
		testkit.Check(t, out.WriteHeader(&tar.Header{Name: entries[i], Mode: 0o755, Size: int64(len(entries[i+1]))}))
		_, err := out.Write([]byte(entries[i+1]))
		testkit.Check(t, err)
	}
	testkit.Check(t, out.Close())
	return archive.String()
}

// savedImage returns what `docker save` would write for an image of BusyBox that runs a script.
func savedImage(t *testing.T, script string) string {
	busybox := string(testkit.ReadFile(t, rig.AMD64.Packages(t, "busybox-static")+"/bin/busybox"))
	layer := tarOf(t, "bin/sh", busybox, "bin/wget", busybox)
	settings := fmt.Sprintf(`{"architecture":"amd64","os":"linux","config":{"Cmd":["/bin/sh","-c",%q]},`+
		`"rootfs":{"type":"layers","diff_ids":["sha256:%x"]}}`, script, sha256.Sum256([]byte(layer)))
	return tarOf(t, "layer.tar", layer, "config.json", settings,
		"manifest.json", `[{"Config":"config.json","RepoTags":["localhost/web:latest"],"Layers":["layer.tar"]}]`)
}

// inVolumes runs a script in a container of each engine, in a volume of that engine.
func inVolumes(script string) string {
	return "for engine in docker podman; do $engine run --rm -v notes:/v localhost/web /bin/sh -c '" + script +
		"' 2>/run/errors || cat /run/errors; done"
}

// The test types what docs/containers.md says, and then cuts the power, updates and rolls back.
func TestContainersOnDebian(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	d := rig.NewBlank(t, rig.AMD64, hurried(rig.Setup{
		// The root has no recommended packages, and with AppArmor on, Docker needs one of them.
		Flavour: "cloud-amd64", MemoryMiB: 1024, Cmdline: "console=ttyS0 quiet apparmor=0 " + debugShell,
	}))
	project := func(more string) {
		testkit.WriteFile(t, d.Path("twinboot.toml"), fmt.Sprintf("compatible = \"acme-gateway\"\n"+
			"keys = [\"release.pub\"]\nhealth.settle = \"2s\"\nhooks.timeout = \"10m\"\n"+
			"%s[build]\nkey = \"release.key\"\nslot_size = \"1G\"\n"+
			"data_size = \"256M\"\ndeltas = 0\ncmdline = %q\n", more, d.Cmdline))
	}
	onHost := func(script string) {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir, cmd.Env = d.Dir, append(os.Environ(), "PATH="+rig.Bin()+":"+os.Getenv("PATH"))
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s%v\n%s", script, err, out)
		}
	}
	project("")
	rig.Host(t, "cp", debianWithEngines(t), d.Path("root.tar"))
	testkit.WriteFile(t, d.Path("web.tar"), savedImage(t, "trap exit TERM; httpd -f -p 8080 -h /srv & wait"))
	testkit.WriteFile(t, d.Path("broken.tar"), savedImage(t, "exit 1"))
	transcript := ""
	for _, block := range codeBlock.FindAllStringSubmatch(string(testkit.ReadFile(t, "../../docs/containers.md")), -1) {
		if block[1] == "console" {
			transcript += block[2]
		} else {
			onHost(block[2])
		}
	}
	const rootless = "/home/kiosk/.local/share/containers"
	project(`root.direct = ["/var/lib/docker", "/var/lib/containerd", "/var/lib/containers", "` + rootless + "\"]\n")
	onHost("cp web.tar web/image.tar; twinboot bundle --key release.key --version 1.2 --out web-1.2.twb web\n" +
		"twinboot build --version 2.1 --quick root.tar; mv out/2.0.img disk.img; mv web.tar web-*.twb media")
	comeUp := func(wantSlots string) {
		d.PowerOn()
		awaitDebian(d)
		d.Want("mount -o ro /dev/vdb /mnt; while twinctl status | grep -q pending; do sleep 1; done; "+
			"twinctl status | grep -E '^(booted|slot|degraded|warning)' | xargs", wantSlots)
		t.Log(wantSlots)
	}
	const (
		app = "/data/twinboot/apps/web"
		ask = app + "/current/engine exec web wget -qO- http://127.0.0.1:8080/ 2>/dev/null"
	)

	comeUp("booted: A slot A: good 2.0 slot B: empty")
	d.Want("docker info -f '{{.Driver}}'; podman info -f '{{.Store.GraphDriverName}}' 2>/dev/null", "overlay2\noverlay")
	d.Run("docker load -i /mnt/web.tar && podman load -i /mnt/web.tar && useradd -m kiosk")
	d.Want(inVolumes("echo 2.0 >/v/note")+"; sync; twinctl diff | grep -E 'lib/(docker|container)'; true", "")
	typeOnDevice(t, d, transcript)
	// The power fails once the engine has unpacked the next image, and before its generation counts.
	// The command must not end: Linux wakes a stopped orphan with SIGHUP, and twinctl would then go back by itself.
	d.Send("sync; twinctl install /mnt/web-1.2.twb >/dev/null 2>&1 & " +
		"until [ -d " + app + "/generations/2/store ]; do sleep 0.1; done; kill -STOP $!; " +
		"until [ -s " + app + "/generations/2/store/overlay-images/images.json ]; do sleep 0.1; done; " +
		"echo unpacked; sleep 999")
	d.Expect("^unpacked")
	d.PowerOff()

	d.Offline("install", "out/2.1.twb")
	comeUp("booted: B slot A: good 2.0 slot B: good 2.1")
	d.Want("twinctl log | grep -c 'cut short'; "+ask, "1\nhello from 1.0")
	d.Want(inVolumes("cat /v/note; echo 2.1 >>/v/note"), "2.0\n2.0")
	d.Want("cd /; setpriv --reuid kiosk --regid kiosk --init-groups --reset-env sh -c '"+
		"podman --storage-driver overlay load -q -i /mnt/web.tar >/dev/null && "+
		"podman run --rm --network=host localhost/web /bin/sh -c \"head -n1 /proc/mounts\"' 2>/run/errors | "+
		"cut -d' ' -f3 | grep . || cat /run/errors", "overlay")
	// Nothing but twinctl syncs between the unpacking and this cut.
	d.Run("twinctl mark-bad && sync && twinctl install /mnt/web-1.2.twb")
	d.PowerOff()

	comeUp("booted: A slot A: good 2.0 slot B: bad 2.1")
	d.Want(ask, "hello from 1.2")
	d.Want(inVolumes("cat /v/note")+"; stat -fc %T "+rootless, "2.0\n2.1\n2.0\n2.1\next2/ext3")
	d.Run("kill -s RTMIN+20 1") // It has systemd print what it stops.
	d.Shutdown()
	if console := d.Console(); strings.Contains(console, "Failed unmounting") || !strings.Contains(console, "Stopped") {
		t.Error("the console does not show a clean shutdown")
	}
	wantCleanData(t, d)
}
