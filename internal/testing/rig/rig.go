// Package rig runs twinboot devices in QEMU, for the tests and the demo. They
// boot Debian's U-Boot and kernels, have no network, and need neither root nor KVM.
package rig

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/internal/build/qemu"
)

// T is the part of testing.TB that the rig uses.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Logf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Board is a machine that QEMU emulates.
type Board struct {
	// Arch is a GOARCH.
	Arch string
	// Flavour is the Debian kernel that it runs. OtherFlavour is a second real kernel.
	Flavour, OtherFlavour string

	suite, debianArch, firmware, console string
	qemu                                 []string
	family                               *family
}

// The boards.
var (
	AMD64 = Board{
		Arch: "amd64", Flavour: "amd64", OtherFlavour: "cloud-amd64", debianArch: "amd64",
		firmware: "qemu-x86/u-boot.rom", console: "ttyS0", qemu: []string{"qemu-system-x86_64", "-smp", qemu.SpareSocket, "-vga", "none"},
	}
	ARM64 = Board{
		Arch: "arm64", Flavour: "arm64", OtherFlavour: "cloud-arm64", debianArch: "arm64",
		firmware: "qemu_arm64/u-boot.bin", console: "ttyAMA0", qemu: []string{"qemu-system-aarch64", "-M", "virt", "-cpu", "cortex-a53"},
	}
	ARM = Board{
		Arch: "arm", Flavour: "armmp", OtherFlavour: "armmp-lpae", debianArch: "armhf",
		firmware: "qemu_arm/u-boot.bin", console: "ttyAMA0", qemu: []string{"qemu-system-arm", "-M", "virt,highmem=off", "-cpu", "cortex-a15"},
	}
)

// Bin returns the path of something that `make build` wrote, in the checkout that holds the working directory.
func Bin(name ...string) string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return filepath.Join(append([]string{dir, "bin"}, name...)...)
}

// Host runs a program on this machine, and returns its output.
func Host(t T, name string, args ...string) string {
	t.Helper()
	return hostIn(t, "", name, args...)
}

func hostIn(t T, dir, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v (`make deps build` provides every tool)\n%s", name, strings.Join(args, " "), err, out)
	}
	return string(out)
}

func check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func readFile(t T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	check(t, err)
	return content
}

// writeFile replaces a file or a link, and makes its parents.
func writeFile(t T, path string, content []byte, mode os.FileMode) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.RemoveAll(path))
	check(t, os.WriteFile(path, content, mode))
}
