package main

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/cmds/internal/twinboot"
	"github.com/twinboot/twinboot/cmds/internal/twinctl"
)

// A tree has the content of each file, by its path below a prefix such as /usr.
type tree map[string][]byte

func hostTree(arches []string, notices []byte) (tree, error) {
	t := tree{"share/doc/twinboot/THIRD-PARTY": notices}

	err := errors.Join(
		t.copy("bin", "bin/twinboot", "bin/twinctl"), t.addManual(), t.addHelp(twinboot.Command()), t.addHelp(twinctl.Command()),
	)
	for _, arch := range arches {
		for _, name := range []string{"init", "twinctl", "unlock", "visitor", "rescue", "rescue.commands"} {
			err = errors.Join(err, t.copy(path.Join("lib/twinboot", arch), path.Join("bin", arch, name)))
		}
	}
	return t, err
}

// deviceTree enables no unit: one that confirmed every trial would undo a system's own checks.
func deviceTree(arch string, notices []byte) (tree, error) {
	t := tree{"share/doc/twinboot-device/THIRD-PARTY": notices}
	return t, errors.Join(
		t.copy("bin", path.Join("bin", arch, "twinctl")), t.copy("share/doc/twinboot-device", "LICENSE", "packaging/busybox/inittab"),
		t.copy("lib/systemd/system", "packaging/systemd/twinboot-agent.service", "packaging/systemd/twinboot-confirm.service"),
		t.copy("share/dbus-1/system.d", "packaging/dbus/twinboot.conf"), t.addHelp(twinctl.Command()),
	)
}

// addManual keeps the checkout's layout, for the links. Its patterns leave out what a build has left beside a recipe.
func (t tree) addManual() (err error) {
	const docs = "share/doc/twinboot"
	for _, pattern := range []string{
		"LICENSE", "README.md", "docs/*.md", "docs/*.png", "packaging/systemd/*.service", "packaging/sysvinit/*.sh",
		"packaging/busybox/inittab", "packaging/dbus/twinboot.conf", "packaging/ssh/*", "packaging/grub/grub.cfg",
		"packaging/debos/twinboot.yaml",
	} {
		names, _ := filepath.Glob(pattern)
		if len(names) == 0 {
			return fmt.Errorf("the checkout has no %s", pattern)
		}
		err = errors.Join(err, t.copy(path.Join(docs, path.Dir(pattern)), names...))
	}
	// The layer and the external tree are used as they are, so they come whole.
	for _, dir := range []string{"packaging/yocto", "packaging/buildroot"} {
		err = errors.Join(err, filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || strings.HasSuffix(name, ".tar.gz") || strings.HasSuffix(name, ".pyc") {
				return err
			}
			return t.copy(path.Join(docs, path.Dir(name)), name)
		}))
	}
	return err
}

// copy adds files of the checkout to a directory of the tree.
func (t tree) copy(dir string, sources ...string) error {
	for _, source := range sources {
		content, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		t[path.Join(dir, path.Base(source))] = content
	}
	return nil
}

func (t tree) names() []string { return slices.Sorted(maps.Keys(t)) }

func (t tree) mode(name string) fs.FileMode {
	if bytes.HasPrefix(t[name], []byte(elf.ELFMAG)) || bytes.HasPrefix(t[name], []byte("#!")) {
		return 0o755
	}
	return 0o644
}

// write replaces each file by renaming, since a program that runs cannot be overwritten.
func (t tree) write(prefix string) error {
	for _, name := range t.names() {
		target := filepath.Join(prefix, name)
		if err := os.MkdirAll(filepath.Dir(target), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(target+".new", t[name], t.mode(name)); err != nil {
			return err
		}
		if err := os.Rename(target+".new", target); err != nil {
			return err
		}
	}
	return nil
}
