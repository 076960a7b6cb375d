package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A Tweak changes a root file system before it is made into a bundle.
type Tweak func(*System)

// System is a root file system in the making: BusyBox and twinctl.
type System struct {
	*Device
	Dir string
	// Filesystem is ext4, squashfs or erofs, or "folder" or "made-squashfs" to leave it to twinboot.
	Filesystem string
	// flags are passed to `twinboot bundle`.
	flags []string
	// recipe lists further payloads.
	recipe string
	// SignedBy names one of the device's keys.
	SignedBy string
}

// The console runs each line that it is sent, and marks where the output ends.
const (
	readyMark = "@@ready"
	exitMark  = "@@exit "

	inittab = "::sysinit:/etc/rc\n::respawn:-/sbin/console\n::ctrlaltdel:/sbin/reboot\n::shutdown:/bin/umount -a -r\n"
	rc      = `#!/bin/sh
for disk in /sys/block/vd*; do
	[ "$(cat "$disk/serial")" != media ] || mount -t ext4 -o ro "/dev/${disk##*/}" /media
done 2>/dev/null
[ -z "$media" ] || until mount -t ext4 -o ro "$media" /media; do sleep 1; done
[ ! -d /data/media ] || mount --bind /data/media /media
`
	// ConsoleScript is the program that the rig talks to.
	ConsoleScript = `#!/bin/sh
export PS1='device# '
[ ! -e /data/interactive ] || exec sh -i
stty -echo
export TERM=dumb
echo "` + readyMark + `"
while read -r line; do
	[ "$line" != shell ] || { touch /data/interactive; stty echo; TERM=vt102 exec sh -i; }
	(eval "$line") </dev/null 2>&1
	echo "` + exitMark + `$?"
done
`
)

// Put writes a file. One that starts with #! is executable.
func Put(name, content string) Tweak {
	return func(s *System) {
		mode := os.FileMode(0o644)
		if strings.HasPrefix(content, "#!") {
			mode = 0o755
		}
		writeFile(s.t, filepath.Join(s.Dir, name), []byte(content), mode)
	}
}

// Append adds to a file.
func Append(name, content string) Tweak {
	return func(s *System) { Put(name, string(readFile(s.t, filepath.Join(s.Dir, name)))+content)(s) }
}

// Copy adds a file of this machine.
func Copy(name, source string) Tweak {
	return func(s *System) { writeFile(s.t, filepath.Join(s.Dir, name), readFile(s.t, source), 0o755) }
}

// Link makes a symbolic link.
func Link(name, target string) Tweak {
	return func(s *System) {
		Put(name, "")(s)
		Remove(name)(s)
		check(s.t, os.Symlink(target, filepath.Join(s.Dir, name)))
	}
}

// Remove removes a file or a directory.
func Remove(name string) Tweak {
	return func(s *System) { check(s.t, os.RemoveAll(filepath.Join(s.Dir, name))) }
}

// As chooses the file system.
func As(filesystem string) Tweak { return func(s *System) { s.Filesystem = filesystem } }

// After lays the release out over an earlier one.
func After(version string) Tweak {
	return func(s *System) { s.flags = append(s.flags, "--previous", "media/"+version+".twb") }
}

// SignedBy chooses the key.
func SignedBy(key string) Tweak { return func(s *System) { s.SignedBy = key } }

// Floor gives the bundle a version floor.
func Floor(version string) Tweak {
	return func(s *System) { s.flags = append(s.flags, "--floor", version) }
}

// WithKernel gives the slot a flavour of Debian's kernel, with an initramfs to match.
func WithKernel(flavour string) Tweak {
	return func(s *System) {
		kernel, initramfs := s.Board.From(s.Suite).Kernel(s.t, flavour), filepath.Join(s.t.TempDir(), "initramfs")
		s.BuildInitramfs(kernel, initramfs, s.Board.driverFlags()...)
		Copy("/boot/vmlinuz", kernel.Image)(s)
		Link("/boot/twinboot/kernel", "../vmlinuz")(s)
		Copy("/boot/twinboot/initramfs", initramfs)(s)
	}
}

// WithBootPartition gives the slot one of its own, in the pair called boot. flags are for `twinboot boot-image`.
func WithBootPartition(flavour string, flags ...string) Tweak {
	return func(s *System) {
		kernel, dir := s.Board.From(s.Suite).Kernel(s.t, flavour), s.t.TempDir()
		s.BuildInitramfs(kernel, dir+"/initramfs", s.Board.driverFlags()...)
		s.Twinboot(slices.Concat([]string{"boot-image", "--out", dir + "/boot.img"}, s.bootFlags(kernel, dir+"/initramfs"), flags)...)
		s.recipe += fmt.Sprintf("[[payload]]\nslot = \"boot\"\nsource = %q\n", dir+"/boot.img")
	}
}

// Member adds an image for a further slot, with a file called version. Its file system is ext4, vfat, or "" for none.
func Member(name, filesystem, version string) Tweak {
	return func(s *System) {
		dir, image := s.t.TempDir(), filepath.Join(s.t.TempDir(), name)
		writeFile(s.t, filepath.Join(dir, "version"), []byte(name+"-"+version+"\n"), 0o644)
		switch filesystem {
		case "ext4":
			makeExt4(s.t, dir, image)
		case "vfat":
			Host(s.t, "mkfs.vfat", "-S", "4096", "-C", image, "1024")
			Host(s.t, "mcopy", "-i", image, filepath.Join(dir, "version"), "::")
		default:
			image = filepath.Join(dir, "version")
		}
		s.recipe += fmt.Sprintf("[[payload]]\nslot = %q\nsource = %q\n", name, image)
	}
}

// CrashingInit has an init that dies at once, which panics the kernel.
func CrashingInit(s *System) { Put("/sbin/init", "#!/bin/sh\necho init is crashing\nexit 1\n")(s) }

// RootImage makes a root file system's image, and no bundle.
func (d *Device) RootImage(version string, tweaks ...Tweak) string {
	return d.newSystem(version, tweaks).makeImage()
}

func (d *Device) newSystem(version string, tweaks []Tweak) *System {
	s := &System{Device: d, Dir: d.t.TempDir(), Filesystem: "ext4", SignedBy: "release"}
	check(d.t, os.Chmod(s.Dir, 0o755))
	busybox := filepath.Join(d.Board.Packages(d.t, "busybox-static"), "bin/busybox")
	if _, err := os.Stat(busybox); err != nil {
		busybox = filepath.Join(busybox, "../../usr/bin/busybox")
	}
	for _, dir := range strings.Fields("data dev home media proc root run sys tmp var") {
		check(d.t, os.Mkdir(filepath.Join(s.Dir, dir), 0o755))
	}
	for _, tweak := range append([]Tweak{
		Copy("/bin/busybox", busybox),
		Copy("/usr/bin/twinctl", Bin(d.Board.Arch, "twinctl")),
		Link("/bin/sh", "busybox"), Link("/bin/umount", "busybox"), Link("/sbin/init", "/bin/busybox"), Link("/sbin/reboot", "../bin/busybox"),
		Put("/etc/inittab", inittab), Put("/etc/rc", rc), Put("/sbin/console", ConsoleScript), Put("/etc/version", version+"\n"),
	}, tweaks...) {
		tweak(s)
	}
	return s
}

const sharedUUID = "11111111-2222-4333-8444-555555555555"

// makeImage gives every image the same UUID, and every ext4 the same label, as real builds often do.
func (s *System) makeImage() string {
	image := filepath.Join(s.t.TempDir(), "root.img")
	switch s.Filesystem {
	case "made-squashfs":
		s.flags = append(s.flags, "--filesystem", "squashfs")
		fallthrough
	case "folder":
		s.flags = append(s.flags, "--all-root")
		return s.Dir
	case "squashfs":
		Host(s.t, "mksquashfs", s.Dir, image, "-all-root", "-comp", "lz4")
	case "erofs":
		Host(s.t, "mkfs.erofs", "--all-root", "-U", sharedUUID, image, s.Dir)
	default:
		makeExt4(s.t, s.Dir, image)
	}
	return image
}

func makeExt4(t T, dir, image string) {
	kib, _, _ := strings.Cut(Host(t, "du", "-sk", dir), "\t")
	Host(t, "mke2fs", "-qF", "-t", "ext4", "-b", "4096", "-L", "root", "-U", sharedUUID, "-d", dir, image, addRoom(t, kib))
}
