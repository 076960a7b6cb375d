package rig

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// Suite is the Debian release that the parts come from unless a test asks for another, whatever the host runs.
const Suite = "bookworm"

// From returns the board with its parts from a Debian release, unless it exists in only one. For "" it is the usual one.
func (b Board) From(suite string) Board {
	b.suite = cmp.Or(b.suite, suite)
	return b
}

func (b Board) release() string { return cmp.Or(b.suite, Suite) }

// Keyring holds the keys that Debian's archive is signed with.
const Keyring = "/usr/share/keyrings/debian-archive-keyring.gpg"

// Kernel is an unpacked Debian kernel.
type Kernel struct{ Release, Image, ModulesDir string }

// Kernel fetches a flavour of Debian's kernel for the board.
func (b Board) Kernel(t T, flavour string) Kernel {
	t.Helper()
	root := Cached(t, b.release()+"/linux-"+flavour, func(dir string) {
		apt := b.apt(t)
		// Exact versions leave the archive, so the metapackage says which is current.
		depends := hostIn(t, dir, "apt-cache", append(apt, "depends", "linux-image-"+flavour)...)
		name := regexp.MustCompile(`Depends: (linux-image-\S+)`).FindStringSubmatch(depends)
		if name == nil {
			t.Fatalf("linux-image-%s names no kernel:\n%s", flavour, depends)
			return
		}
		unpack(t, apt, dir, name[1])
		// Since Debian 13, all is below /usr.
		_ = os.Symlink("usr/lib", filepath.Join(dir, "lib"))
		Host(t, "depmod", "-b", dir, strings.TrimPrefix(name[1], "linux-image-"))
	})
	releases, err := os.ReadDir(filepath.Join(root, "lib/modules"))
	check(t, err)
	release := releases[0].Name()
	images, _ := filepath.Glob(filepath.Join(root, "boot/vmlinu[xz]-"+release))
	return Kernel{release, images[0], filepath.Join(root, "lib/modules", release)}
}

// Packages fetches Debian packages for the board, and returns where they are unpacked.
func (b Board) Packages(t T, names ...string) string {
	t.Helper()
	return Cached(t, b.release()+"/"+names[0]+"-"+b.debianArch, func(dir string) { unpack(t, b.apt(t), dir, names...) })
}

// WithLibraries is Packages for one package and the libraries that it needs.
func (b Board) WithLibraries(t T, name string) string {
	t.Helper()
	return Cached(t, b.release()+"/"+name+"-with-libraries-"+b.debianArch, func(dir string) { b.unpackWithLibraries(t, dir, name) })
}

func (b Board) unpackWithLibraries(t T, dir, name string) {
	apt, needed := b.apt(t), []string{name}
	plan := Host(t, "apt-get", append(apt, "--simulate", "--no-install-recommends", "install", name)...)
	for _, match := range regexp.MustCompile(`(?m)^Inst (\S*lib\S+)`).FindAllStringSubmatch(plan, -1) {
		needed = append(needed, match[1])
	}
	unpack(t, apt, dir, needed...)
}

// Program fetches a program of a Debian release for this machine, with its libraries, and returns a script that runs it. Nothing is installed.
func Program(t T, suite, name string) string {
	t.Helper()
	b := Board{debianArch: strings.TrimSpace(Host(t, "dpkg", "--print-architecture")), suite: suite}
	return filepath.Join(Cached(t, suite+"/"+name+"-program", func(dir string) {
		b.unpackWithLibraries(t, dir, name)
		writeFile(t, filepath.Join(dir, name), fmt.Appendf(nil, `#!/bin/sh
root=${0%%/*}
for loader in "$root"/usr/lib/*/ld-linux* "$root"/lib/*/ld-linux*; do [ -f "$loader" ] && break; done
arch=${loader%%/*} arch=${arch##*/}
exec "$loader" --library-path "$root/usr/lib/$arch:$root/lib/$arch:$root/usr/lib" "$root/usr/bin/%s" "$@"
`, name), 0o755)
	}), name)
}

func unpack(t T, apt []string, dir string, names ...string) {
	t.Helper()
	downloads := t.TempDir()
	hostIn(t, downloads, "apt-get", append(append(apt, "download"), names...)...)
	debs, err := filepath.Glob(filepath.Join(downloads, "*.deb"))
	check(t, err)
	for _, deb := range debs {
		Host(t, "dpkg-deb", "-x", deb, dir)
	}
}

// apt returns options for an apt with state of its own, which leaves the host's alone.
func (b Board) apt(t T) []string {
	t.Helper()
	state := t.TempDir()
	writeFile(t, state+"/sources.list", fmt.Appendf(nil, "deb [signed-by=%s] %s %s main\n", Keyring, Mirror(t), b.release()), 0o644)
	writeFile(t, state+"/status", nil, 0o644)
	check(t, os.MkdirAll(state+"/lists/partial", 0o755))
	var options []string
	for _, option := range []string{
		"APT::Architecture=" + b.debianArch, "APT::Architectures=" + b.debianArch, "APT::Sandbox::User=root", "APT::Default-Release=",
		"Acquire::Languages=none", "Acquire::Retries=3", "Dir::Cache=" + state, "Dir::State::Lists=" + state + "/lists",
		"Dir::State::status=" + state + "/status", "Dir::Etc::SourceList=" + state + "/sources.list", "Dir::Etc::SourceParts=" + state + "/none",
	} {
		options = append(options, "-o", option)
	}
	// The host's hooks would rebuild its own caches, and most need root.
	writeFile(t, state+"/apt.conf", []byte("#clear APT::Update;\n"), 0o644)
	options = append(options, "-c", state+"/apt.conf")
	Host(t, "apt-get", append(options, "--error-on=any", "update")...)
	return options
}

// Mirror is $DEBIAN_MIRROR, or the host's own Debian mirror, or debootstrap's default.
func Mirror(t T) string {
	t.Helper()
	if mirror := os.Getenv("DEBIAN_MIRROR"); mirror != "" {
		return mirror
	}
	own, _ := exec.Command("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").Output()
	if uris := strings.Fields(string(own)); len(uris) > 0 {
		return uris[0]
	}
	script, _ := os.ReadFile("/usr/sbin/debootstrap")
	match := regexp.MustCompile(`(?m)^DEF_MIRROR="(.+)"`).FindSubmatch(script)
	if match == nil {
		t.Fatalf("no Debian mirror is known: set DEBIAN_MIRROR")
		return ""
	}
	return string(match[1])
}

// Cached returns a directory in the user's cache, which fill makes the first time.
func Cached(t T, name string, fill func(dir string)) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	check(t, err)
	dir := filepath.Join(cache, "twinboot", name)
	check(t, os.MkdirAll(filepath.Dir(dir), 0o755))
	lock, err := os.Create(dir + ".lock")
	check(t, err)
	defer lock.Close()
	check(t, unix.Flock(int(lock.Fd()), unix.LOCK_EX))
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		t.Logf("fetching %s into %s", name, dir)
		draft := dir + ".partial"
		check(t, errors.Join(os.RemoveAll(draft), os.Mkdir(draft, 0o755)))
		fill(draft)
		check(t, os.Rename(draft, dir))
	}
	return dir
}
