package project

import (
	"cmp"
	"maps"
	"os"
	"path"
	"slices"

	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/build/rootfs"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/uboot"
)

// An outfit adds files to a tree, and keeps the first error.
type outfit struct {
	*Project
	tree *rootfs.Tree
	init inspect.Init
	err  error
}

func (o *outfit) write(name string, mode uint32, content []byte) {
	o.err = cmp.Or(o.err, o.tree.WriteFile(name, mode, content))
	o.Say("added %s", name)
}

func (o *outfit) copy(name string, mode uint32, source string) {
	content, err := os.ReadFile(source)
	o.err = cmp.Or(o.err, err)
	o.write(name, mode, content)
}

func (o *outfit) link(name, target string) {
	o.err = cmp.Or(o.err, o.tree.Symlink(name, target))
	o.Say("added %s", name)
}

// replace changes a file of the root without a word, for a caller that says what it has changed.
func (o *outfit) replace(name string, content []byte) {
	// A link stays a link, and the file that it leads to is changed.
	o.err = cmp.Or(o.err, o.tree.WriteFile(o.tree.Resolve(name), 0o644, content))
}

// Outfit adds all that a root needs to update itself. twinctl and initramfs are files of this machine.
func (p *Project) Outfit(tree *rootfs.Tree, twinctl, initramfs string) error {
	o := &outfit{Project: p, tree: tree, init: inspect.InitOf(tree)}
	o.copy("/usr/bin/twinctl", 0o755, twinctl)
	for _, dir := range config.MountPoints() {
		if !tree.Has(dir) {
			o.err = cmp.Or(o.err, tree.MkdirAll(dir))
			p.Say("added the mount point %s", dir)
		}
	}
	o.addConfiguration()
	if p.Dev {
		o.write(developmentMark, 0o644, nil)
	}
	o.addStartUp()
	o.addHostKeyMaker()
	o.guardFirstBoot()
	o.fitMountTable()
	o.removeContainerFiles()
	// Every Debian with systemd has this one. Any other ACL is refused.
	if tree.IsSquashfs() && tree.RemoveACLs("/var/log/journal") {
		p.Say("removed the ACL of /var/log/journal, which a squashfs cannot hold, and systemd sets again at each boot")
	}
	if p.Config.Kernel != config.KernelShared && p.Config.BootMember() == "" {
		content, err := os.ReadFile(p.Kernel)
		o.err = cmp.Or(o.err, err)
		kernel, _ := program.ParseKernel(content) // Find has refused a kernel that cannot be used.
		o.write(uboot.SlotDir+uboot.KernelFile, 0o644, kernel.Image)
		// The initramfs may hold the secrets of [http].
		o.copy(uboot.SlotDir+uboot.InitramfsFile, 0o600, initramfs)
		if p.DeviceTree != "" {
			o.copy(uboot.SlotDir+uboot.DeviceTreeFile, 0o644, p.DeviceTree)
		}
	}
	return o.err
}

// addConfiguration lets each release bring its own policy and keys.
func (o *outfit) addConfiguration() {
	if o.tree.Has(config.Path) {
		o.Say("kept the root's own %s, whose settings win over the project's", config.Path)
		return
	}
	files, err := o.Config.Bake()
	o.err = cmp.Or(o.err, err)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		o.write(path.Join(path.Dir(config.Path), name), 0o600, files[name])
	}
}
