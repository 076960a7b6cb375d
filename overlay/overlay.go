// Package overlay assembles the root file system from a read-only slot and
// layers on the data partition. docs/root-filesystem.md describes the result.
package overlay

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/u-root/u-root/pkg/mount"
	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/conflict"
)

// Plan says what to assemble. Its directories are as init sees them.
type Plan struct {
	// Slot and Data are where the slot and the data partition are mounted.
	// Data is empty if the partition cannot be used.
	Slot, Data string
	// MachineIDFile is set on a board that has no data partition at all.
	// The machine id is read from this file, or created in it.
	MachineIDFile string
	// Memory is where to mount a tmpfs, if one is needed. Root is where the result goes.
	Memory, Root string

	// Image is the slot's image hash, and Armed the generation of its latest arming.
	Image string
	Armed uint64
	// OtherImage and OtherArmed are the same for the other slot, if it holds an image.
	OtherImage string
	OtherArmed uint64
	// InUse lists the images of both slots. If it is nil, no layer is removed.
	InUse []string

	// Own, if set, is a folder that stands for /, with files that show in place of the image's. It must be on Memory's parent's
	// file system. With OwnNeedsPlaceholders, they show only over empty files, and on the data partition.
	Own                  string
	OwnNeedsPlaceholders bool

	Config config.Root
	// Check returns an error if a root cannot boot. A layer that makes the root fail this check is left out.
	Check func(root string) error
	// MountOther mounts the other slot, and returns where. It may be set if the other slot ran last. It is called
	// only if the records on Data say too little about that slot's image. The caller unmounts the slot afterwards.
	MountOther func() (dir string, err error)
	// Progress, if set, is called often during a change of image.
	Progress func()
	// BeforeChange, if set, is called once, before a change of image looks at any of the user's files.
	BeforeChange func()
}

// Result tells how assembly went.
type Result struct {
	// Degraded is true if writes that should survive a reboot will be lost.
	Degraded bool
	Notes    []string
	// Uppers maps each overlay's mount point to its upper directory.
	Uppers map[string]string
	// Direct lists the paths that are mounted from a folder of their own, outer ones first.
	Direct []string
}

type assembly struct {
	Plan
	Result
	slot          tree
	memoryMounted bool
	// unseeded maps each path that should have become persistent, but whose files
	// could not be copied yet, to the directory that still has those files.
	unseeded  map[string]string
	conflicts *conflict.Store
	// layers is nil unless the root's layers are kept on the data partition.
	layers     *layers
	persistent []string
}

// Assemble mounts the root. Trouble with the data partition degrades the result,
// but is not an error, because it is not the slot's fault.
func Assemble(plan Plan) (Result, error) {
	degraded := plan.Data == "" && plan.MachineIDFile == ""
	a := &assembly{
		Plan:      plan,
		Result:    Result{Degraded: degraded, Uppers: map[string]string{}},
		conflicts: conflict.In(plan.Data),
	}
	a.slot = plan.treeOf(mounted(plan.Slot))
	if a.Progress == nil {
		a.Progress = func() {}
	}
	if a.BeforeChange == nil {
		a.BeforeChange = func() {}
	}
	a.BeforeChange = sync.OnceFunc(a.BeforeChange)
	if a.MountOther != nil {
		a.MountOther = sync.OnceValues(a.MountOther)
	}
	if err := os.MkdirAll(a.Root, 0o755); err != nil {
		return a.Result, err
	}
	if a.Data != "" && a.Config.Overlay == config.OverlayPersistent {
		a.layers = openLayers(a.Plan)
		if err := a.layers.removeUnused(a.InUse); err != nil {
			a.note("old layers stay on /data: %v", err)
		}
	}
	var unresolved error
	a.persistent, unresolved = a.persistentPaths()
	a.prepareDirectPaths()
	uncovered := a.prepareOwnFiles()
	if err := a.mountRoot(); err != nil {
		return a.Result, err
	}
	if a.Data != "" {
		if err := surviving(a.fillData); err != nil {
			a.note("the image's files in /data are not copied yet: %s", rootCause(err))
		}
	}
	a.mountPersistentPaths(unresolved)
	a.mountDirectPaths()
	if err := a.setMachineID(); err != nil {
		a.note("the machine id is not set: %v", err)
	}
	if a.Data != "" {
		if err := a.bindData(); err != nil {
			a.degrade("/data is not mounted: %v", err)
		}
	}
	for _, own := range uncovered {
		if err := a.placeOwnFile(own); err != nil {
			a.note("the provisioned %s does not show: %s", own.path, rootCause(err))
		}
	}
	return a.Result, nil
}

func (a *assembly) note(format string, args ...any) {
	a.Notes = append(a.Notes, fmt.Sprintf(format, args...))
}

func (a *assembly) degrade(format string, args ...any) {
	a.Degraded = true
	a.note(format, args...)
}

// otherSlot mounts the other slot, if that slot holds image and the plan has a MountOther.
func (a *assembly) otherSlot(image string) (mounted, bool) {
	if a.MountOther == nil || image != a.OtherImage {
		return "", false
	}
	dir, err := a.MountOther()
	return mounted(dir), err == nil
}

// mountRoot tries the configured overlay mode, then falls back step by step, down to the read-only slot alone.
func (a *assembly) mountRoot() error {
	type attempt struct {
		name  string
		mount func() error
	}
	var attempts []attempt
	switch {
	case a.Data == "":
	case a.Config.Overlay == config.OverlayPersistent:
		attempts = []attempt{
			{"the root's layer on /data", func() error { return a.mountPersistent(a.layers) }},
			{"a layer in memory over the saved settings", func() error { return a.mountSavedInMemory(a.layers) }},
		}
	case a.Config.Overlay == config.OverlayDiscard:
		attempts = []attempt{{"the root's layer on /data", a.mountDiscarded}}
	}
	if a.Config.Overlay != config.OverlayNone {
		inMemory := func() error { return a.mountInMemory("/", "root", nil, a.Slot) }
		attempts = append(attempts, attempt{"a layer in memory", inMemory})
	}
	for _, try := range attempts {
		err := surviving(try.mount)
		if err == nil {
			if err = a.Check(a.Root); err == nil {
				return nil
			}
			delete(a.Uppers, "/")
			err = errors.Join(err, unix.Unmount(a.Root, 0))
		}
		a.degrade("cannot use %s: %v", try.name, err)
	}
	return bind(a.Slot, a.Root)
}

// surviving runs a step, and turns a panic into an error. The step works on whatever the user
// has left on the partition, and a bug that such files trigger must not keep the device from booting.
func surviving(step func() error) (err error) {
	defer func() {
		if problem := recover(); problem != nil {
			err = fmt.Errorf("a bug in init: %v", problem)
		}
	}()
	return step()
}

func (a *assembly) mountPersistent(layers *layers) error {
	if err := checkRoom(a.Data); err != nil {
		return err
	}
	dir, err := a.enter(layers)
	if err != nil {
		return err
	}
	return a.mountOverlay("/", filepath.Join(dir, "upper"), filepath.Join(dir, "work"), a.Slot)
}

// mountSavedInMemory shows the user's settings without writing to the data partition.
func (a *assembly) mountSavedInMemory(layers *layers) error {
	if source := layers.mergeSource(a.Plan); source != "" {
		a.BeforeChange()
		a.unseeded = layers.toSeed(a.Plan, source)
		// Nothing is set aside here: the source layer keeps the device's versions until a merge on the partition runs.
		report := func(n conflict.Note, _ func(string) error) error {
			a.note("%s: %s", n.Path, n.Reason)
			return nil
		}
		fill := func(upper string) error { return a.mergeEtc(source, upper, false, report) }
		return a.mountInMemory("/", "merged", fill, a.Slot)
	}
	return a.mountInMemory("/", "saved", nil, filepath.Join(layers.dir(a.Image), "upper"), a.Slot)
}

func (a *assembly) mountDiscarded() error {
	dir := filepath.Join(a.Data, ownDir, "discard")
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := checkRoom(a.Data); err != nil {
		return err
	}
	return a.mountOverlay("/", filepath.Join(dir, "upper"), filepath.Join(dir, "work"), a.Slot)
}

// mountInMemory mounts an overlay whose upper layer is in a tmpfs, in a folder called name.
// fill, unless it is nil, puts files into the layer before the mount.
func (a *assembly) mountInMemory(at, name string, fill func(upper string) error, lowers ...string) error {
	if !a.memoryMounted {
		makeMountPoint := func() error { return os.MkdirAll(a.Memory, 0o700) }
		if _, err := mount.Mount("tmpfs", a.Memory, "tmpfs", "mode=0700", 0, makeMountPoint); err != nil {
			return err
		}
		a.memoryMounted = true
	}
	upper := filepath.Join(a.Memory, name, "upper")
	if err := makeDirLike(upper, lowers[0]); err != nil {
		return err
	}
	if fill != nil {
		if err := fill(upper); err != nil {
			return err
		}
	}
	return a.mountOverlay(at, upper, filepath.Join(a.Memory, name, "work"), lowers...)
}

// mountOverlay mounts an overlay at the path at, within the new root.
func (a *assembly) mountOverlay(at, upper, work string, lowers ...string) error {
	if err := errors.Join(makeDirLike(upper, lowers[0]), os.MkdirAll(work, 0o700)); err != nil {
		return err
	}
	escape := strings.NewReplacer(`\`, `\\`, ",", `\,`, ":", `\:`).Replace
	var escaped []string
	for _, lower := range a.withOwnLayer(at, lowers) {
		escaped = append(escaped, escape(lower))
	}
	// overlayfs allows a lower layer to change between mounts, as an update does, only with these four features off.
	options := fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s,index=off,metacopy=off,xino=off,redirect_dir=off",
		strings.Join(escaped, ":"), escape(upper), escape(work))
	target := filepath.Join(a.Root, at)
	if err := unix.Mount("overlay", target, "overlay", 0, options); err != nil {
		return fmt.Errorf("mount overlay: %w", err)
	}
	if isReadOnly(target) {
		return errors.Join(errors.New("overlayfs came up read-only, so /data is full or damaged"),
			unix.Unmount(target, 0))
	}
	a.Uppers[at] = upper
	return nil
}

// checkRoom fails if the data partition cannot take the few files that a boot writes.
func checkRoom(data string) error {
	const leastBytes, leastInodes = 256 << 10, 16
	var stat unix.Statfs_t
	switch err := unix.Statfs(data, &stat); {
	case err != nil:
		return err
	case stat.Flags&unix.ST_RDONLY != 0:
		return errors.New("/data is read-only")
	case stat.Ffree < leastInodes && stat.Files > 0: // UBIFS reports no inode counts.
		return errors.New("/data is full (no inodes): delete files there, and reboot")
	case stat.Bavail*uint64(stat.Bsize) >= leastBytes:
		return nil
	}
	// Bavail leaves out the blocks that are reserved for root.
	// Only an allocation tells whether enough of them are left.
	probe, err := os.OpenFile(data, os.O_WRONLY|unix.O_TMPFILE, 0o600)
	if err == nil {
		err = errors.Join(unix.Fallocate(int(probe.Fd()), 0, 0, leastBytes), probe.Close())
	}
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EOPNOTSUPP) && stat.Files == 0 {
		return errors.New("/data is full: delete files there, and reboot")
	}
	return nil
}

func bind(source, target string) error {
	_, err := mount.Mount(source, target, "", "", unix.MS_BIND)
	return err
}
