package release

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/initramfs/archive"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/recipe"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/state/config"
)

// readRoot opens the root, and finds the kernel and what goes with it.
func (b *builder) readRoot() (err error) {
	b.doubtVersion(b.Version)
	if b.root, err = b.openRoot(b.Root, b.device); err != nil {
		return err
	}
	b.files = b.root.Tree
	if b.root.Tree == nil {
		if _, err := inspect.Image(b.root.Ready, b.Compatible); err != nil {
			return err
		}
		if b.files, err = fsread.Recognise(b.root.Ready); err != nil {
			return fmt.Errorf("the root is no archive, folder or file system: %w", err)
		}
		b.Say("the root is %s, so it is taken as it is, and nothing is added", b.root.Form)
	}
	return b.findBootFiles()
}

func isBundleFile(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	_, err := namedHistory([]string{path})
	return err == nil
}

// readBundlesRoot is readRoot for a release that is finished, and signed by a key that devices trust.
func (b *builder) readBundlesRoot() error {
	if found, err := namedHistory([]string{b.Root}); err == nil && isDevelopment(&found[0].head.Manifest) && !b.Dev {
		return fmt.Errorf("%s: %w", b.Root, errDevelopment)
	}
	finished, err := openFullBundle(b.Root, b.device.Keys.Set, b.Identity)
	if err != nil {
		return err
	}
	defer finished.close()
	disk := filepath.Join(b.Out, b.Version+diskExtension)
	switch {
	case finished.Version != b.Version || finished.Root() == nil:
		return fmt.Errorf("%s is not the root of version %s", b.Root, b.Version)
	case exists(disk) && !b.Replace:
		return option.Errorf("%s is there already: to make it again, add %s", disk, option.Name("replace"))
	}
	if err := b.checkRecordedSlots(finished.BuiltFor); err != nil {
		return err
	}
	images := &scratch{dir: b.tempDir, progress: b.rootProgress}
	b.onClose(images.close)
	image, err := images.unpack(b.ctx, finished, finished.parts(b.ctx)[manifest.RootName])
	if err == nil {
		b.files, err = fsread.Recognise(image)
	}
	if err != nil {
		return err
	}
	b.Bundle = b.Root
	if err := b.findBootFiles(); err != nil {
		return err
	}
	return b.checkKernelMounts(image)
}

// checkKernelMounts stops where a bundle only gets a warning, since a disk's first release has nothing to fall back to.
func (b *builder) checkKernelMounts(image io.ReaderAt) error {
	return inspect.ReadKernelConfigs(b.files).Of(b.project.KernelRelease).CheckMounts(image)
}

func (b *builder) findBootFiles() error {
	if err := b.project.CheckOrigin(b.files); err != nil {
		return err
	}
	if err := b.project.Find(b.files, b.temp("found")); err != nil {
		return err
	}
	return b.project.CheckProcessor(b.files, findPrograms(b.Arch))
}

func (b *builder) makeInitramfs() error {
	if b.ModulesDir == "" {
		b.warnings = append(b.warnings, option.Errorf("the root has no modules, so the kernel must have "+
			"ext4, overlayfs and the disk's driver built in: else set %s", option.Name("modules-dir")))
	}
	b.Drivers = b.project.PickDrivers()
	options, err := b.initramfsOptions()
	if err != nil {
		return err
	}
	checker, err := b.checkerFiles()
	if err != nil {
		return err
	}
	options.Files, options.StickDrivers = append(options.Files, checker...), b.project.StickDrivers()
	b.Initramfs = b.temp(b.Version + ".initramfs")
	// These devices come to twinboot with the disk that they have, and so need the initramfs by itself.
	if b.device.IsAdopted() || config.LayoutOf(b.device.Board).HasSlotFiles() {
		b.otherFiles = append(b.otherFiles, filepath.Base(b.Initramfs))
	}
	return writeInitramfs(b.Initramfs, 0o600, options)
}

// checkerFiles has e2fsck for the initramfs of a single partition, or of a project that names an e2fsck.
func (b *builder) checkerFiles() ([]archive.File, error) {
	if !config.LayoutOf(b.device.Board).HasSlotFiles() && b.Checker == "" {
		return nil, nil
	}
	err := b.project.GatherChecker(b.files, b.temp("checker"))
	if errors.Is(err, project.ErrNoChecker) {
		b.warn(err.Error())
		return nil, nil
	}
	return []archive.File{{Source: b.temp("checker"), Destination: "/"}}, err
}

func (b *builder) makeRootImage() (err error) {
	if b.root.Tree != nil {
		twinctl := filepath.Join(findPrograms(b.Arch), "twinctl")
		if err := b.project.Outfit(b.root.Tree, twinctl, b.Initramfs); err != nil {
			return err
		}
	}
	b.content.Release = b.manifest()
	b.content.Image, b.content.Previous, err = b.rootImage(b.root, b.content.Release, b.previous.path)
	return err
}

// makeBootImage adds a payload for a device whose slots each have a boot partition.
func (b *builder) makeBootImage() error {
	member := b.device.BootMember()
	if member == "" {
		return nil
	}
	if err := b.writeBootImage(b.temp("boot.img")); err != nil {
		return err
	}
	image, file, err := inspect.Open(b.temp("boot.img"))
	if err != nil {
		return err
	}
	b.onClose(func() { _ = file.Close() })
	b.content.More = append(b.content.More, bundle.Source{Name: member, Image: image})
	return nil
}

// addPayloads adds those of the recipe in Payloads.
func (b *builder) addPayloads() error {
	if b.Payloads == "" {
		return nil
	}
	options := recipe.Options{Release: b.manifest(), Device: b.device, TempDir: b.tempDir}
	if b.Root == "" {
		options.Release.Floor = "" // The project's floor is for the system.
	} else {
		options.OtherSlots = []string{manifest.RootName}
	}
	for _, source := range b.content.More {
		options.OtherSlots = append(options.OtherSlots, source.Name)
	}
	r, err := recipe.Load(b.Payloads, options)
	if err != nil {
		return err
	}
	b.onClose(r.Close)
	b.warn(r.Warnings...)
	b.content.Release, b.content.More = r.Release, append(b.content.More, r.More...)
	if b.Root != "" {
		return nil
	}
	if r.Root != nil {
		return fmt.Errorf("%s has a root: take that payload out, and give the root as the last argument", b.Payloads)
	}
	var m manifest.Manifest
	for _, source := range r.More {
		m.Payloads = append(m.Payloads, manifest.Payload{To: source.To})
	}
	b.components = channel.ComponentsOf(&m)
	b.content.Release.BuiltFor = &manifest.BuiltFor{Development: b.Dev}
	return b.checkForSecrets()
}

// inspectContent refuses a release that devices could not take, or would never confirm.
func (b *builder) inspectContent() error {
	limits := b.slotSizes()
	b.builtFor.Slots, b.content.Release.BuiltFor = limits, &b.builtFor
	if err := b.checkFit(limits, manifest.RootName, b.content.Image.Size()); err != nil {
		return err
	}
	for _, name := range b.device.Members() {
		i := slices.IndexFunc(b.content.More, func(s bundle.Source) bool { return s.Name == name })
		if i < 0 && (b.makesDisk() || !b.device.Slots[name].Copy) {
			return option.Errorf("the slot %s has no image: list one in a %s, and name that with %s",
				name, recipe.FileName, option.Name("payloads"))
		}
		if i < 0 {
			continue
		}
		if err := b.checkFit(limits, name, b.content.More[i].Image.Size()); err != nil {
			return err
		}
	}
	findings, err := inspect.Root(b.content.Image, b.Compatible, b.device)
	if err != nil {
		return err
	}
	if err := b.checkKernelMounts(b.content.Image); err != nil {
		return err
	}
	// No start-up file shows that an application runs twinctl, so the project's word is taken for it.
	isVouchedFor := findings.HasTwinctl && (b.Confirm == project.ByApplication || b.OwnStart)
	if findings.Stranded != "" && !isVouchedFor {
		return errors.New(findings.Stranded)
	}
	if b.Dev && findings.Keys != nil && !b.signsFor(findings.Keys) {
		return fmt.Errorf("the root's own %s lists keys, so a development device would take no further build: "+
			"take keys out of that file", config.Path)
	}
	b.warn(slices.DeleteFunc(findings.Warnings, func(warning string) bool { return warning == findings.Stranded })...)
	layered, _ := config.Layer(b.files, config.Path, *b.device)
	b.warn(inspect.Certificates(b.files, layered.Config)...)
	b.warnOfLockedDevices()
	b.content.Contents, b.content.Release.Keys = findings.Contents, findings.Keys
	return b.checkForSecrets()
}

func (b *builder) checkForSecrets() error {
	remedy := option.Errorf("set %s, or keep the key out of the root, and in %s take identity out "+
		"or name a file on the device, like \"/data/device.age\"", option.Name("encrypt-to"), b.ConfigFile)
	return b.checkSecrets(b.content, b.device, remedy)
}
