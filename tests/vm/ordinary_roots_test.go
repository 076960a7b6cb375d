package vm

import (
	"archive/tar"
	"errors"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// The roots in this file are what mmdebstrap makes with its defaults. Each has Debian's cloud kernel for amd64
// and sshd, and knows nothing of twinboot. Each function returns the path of a tar archive.

// initPackages has the packages for each init system.
var initPackages = map[string]string{
	"systemd":  "systemd-sysv,dbus,network-manager",
	"sysvinit": "sysvinit-core",
	"openrc":   "sysvinit-core,openrc",
	"runit":    "runit-init",
}

// ordinaryDebian is a root as it is installed: it has host keys, and with systemd an empty machine id.
func ordinaryDebian(t *testing.T, suite, initSystem string) string {
	packages := initPackages[initSystem] + ",openssh-server,udev,tiny-initramfs,linux-image-cloud-amd64"
	root := filepath.Join(rig.Bootstrap(t, suite, "ordinary-"+initSystem, packages), "root.tar")
	if initSystem == "runit" {
		// Installed together with runit, sshd is not enabled. This has its SysV script start it.
		return changedRoot(t, root, rootChanges{append: map[string]string{"/etc/runit/override-sysv.d/ssh.sysv": ""}})
	}
	return root
}

// oldLayout is the mount table of a disk that the root was once made for, with a second disk that may be absent.
const oldLayout = `UUID=0a3407de-014b-458b-b5c1-848e92a327a3 / ext4 errors=remount-ro 0 1
LABEL=boot /boot vfat defaults 0 2
/dev/vda2 /grubenv ext4 defaults 0 2
/dev/vda4 /data ext4 defaults 0 2
/swapfile none swap sw 0 0
/var/swap none swap sw 0 0
LABEL=archive /mnt/archive ext4 x-systemd.device-timeout=5s 0 2
`

// debian13WithoutIdentity has NetworkManager, no host keys, no machine id, an old layout and swap files.
func debian13WithoutIdentity(t *testing.T) string {
	swap := strings.Repeat("\x00", 4086) + "SWAPSPACE2" + strings.Repeat("\x00", 1<<20)
	return changedRoot(t, ordinaryDebian(t, "trixie", "systemd"), rootChanges{
		remove: []string{"/etc/ssh/ssh_host_*", "/etc/machine-id"},
		append: map[string]string{"/etc/fstab": oldLayout, "/swapfile": swap, "/var/swap": swap},
	})
}

// rootChanges is what a user's hooks would do to a root.
type rootChanges struct {
	// remove has patterns.
	remove []string
	// append adds to files, or makes them. A script becomes executable.
	append map[string]string
	// replace has a file's old text and its new text.
	replace map[string][2]string
}

func changedRoot(t *testing.T, root string, changes rootChanges) string {
	source, err := os.Open(root)
	testkit.Check(t, err)
	defer source.Close()
	target, err := os.Create(filepath.Join(t.TempDir(), "root.tar"))
	testkit.Check(t, err)
	defer target.Close()
	in, out, added := tar.NewReader(source), tar.NewWriter(target), maps.Clone(changes.append)
	add := func(header *tar.Header, content string) {
		header.Size = int64(len(content))
		testkit.Check(t, out.WriteHeader(header))
		_, err := io.WriteString(out, content)
		testkit.Check(t, err)
	}
	for {
		header, err := in.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		testkit.Check(t, err)
		name := path.Clean("/" + header.Name)
		isRemoved := slices.ContainsFunc(changes.remove, func(pattern string) bool {
			matches, _ := path.Match(pattern, name)
			return matches
		})
		if isRemoved {
			continue
		}
		content, err := io.ReadAll(in)
		testkit.Check(t, err)
		text := string(content)
		if edit, isEdited := changes.replace[name]; isEdited {
			if !strings.Contains(text, edit[0]) {
				t.Fatalf("%s lacks %q", name, edit[0])
			}
			text = strings.Replace(text, edit[0], edit[1], 1)
		}
		add(header, text+added[name])
		delete(added, name)
	}
	for _, name := range slices.Sorted(maps.Keys(added)) {
		header := &tar.Header{Name: "." + name, Mode: 0o644}
		if strings.HasPrefix(added[name], "#!") {
			header.Mode = 0o755
		}
		add(header, added[name])
	}
	testkit.Check(t, out.Close())
	return target.Name()
}
