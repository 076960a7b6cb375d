package release

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/build/project"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/rootfs"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/state/config"
)

// A builder takes a project and a root to everything that a release is made of.
// The outputs wait in the temporary folder until all are whole.
type builder struct {
	*job
	project *project.Project
	device  *config.Config

	// trusted has the project's keys, and indexSigners those that earlier releases were signed by.
	trusted      keys.Ring
	indexSigners keys.Set
	// isSignedElsewhere is true if no device trusts the key that signs here.
	isSignedElsewhere bool

	// listed has the entries of every index that was found, and sources the channels that Previous names.
	listed  []channel.Release
	sources []source
	// past has all known releases, named those that the user has picked, and line those that this one follows.
	past, named, line history
	// previous is the release whose blocks are kept, if it has a path. bases get a delta.
	previous pastRelease
	bases    history

	root *rootfs.Root
	// files reads the root, whether that is a tree or a ready image.
	files    config.Files
	content  bundle.WriteOptions
	builtFor manifest.BuiltFor
	// components is set for a release without a root.
	components map[string]string
	// deltaFiles and otherFiles name the outputs beside the bundle.
	deltaFiles, otherFiles []string
}

func newBuilder(ctx context.Context, console Console, p *project.Project) *builder {
	b := &builder{job: newJob(ctx, console, &p.Set), project: p, device: &p.Config}
	p.Say, p.Warn, b.otherKeys = console.Say, b.warn, p.KeyFiles
	return b
}

// Build makes a release of Root: a bundle, a disk, and deltas from earlier releases, all in Out.
// It publishes them if the project says where. It completes the project's options with what it finds and makes.
// Without Root it makes a bundle of Payloads alone, and if Root is a finished bundle, only that release's disk.
func Build(ctx context.Context, console Console, p *project.Project) error {
	b := newBuilder(ctx, console, p)
	defer b.close()
	switch {
	case b.Root == "":
		return b.untilCancelled(
			b.checkOptions, b.loadKeys, b.loadEncryption, b.enterOut,
			b.addPayloads, b.findHistory, b.checkVersionIsNew, b.packBundle, b.release,
		)
	case isBundleFile(b.Root):
		return b.untilCancelled(
			b.checkOptions, b.enterOut, b.useCarriedIdentity, b.readBundlesRoot, b.checkForMakersKeys,
			b.makeInitramfs, b.makeDisk, b.makeInstaller, b.releaseDisk,
		)
	}
	return b.untilCancelled(
		b.checkOptions, b.loadKeys, b.loadEncryption, b.enterOut, b.useCarriedIdentity,
		b.findHistory, b.checkVersionIsNew, b.readHeads, b.choosePredecessors, b.checkStillEncrypted,
		b.checkSealing, b.fetchPredecessors,
		b.readRoot, b.makeInitramfs, b.makeRootImage, b.makeBootImage, b.addPayloads, b.inspectContent, b.checkForMakersKeys,
		b.packBundle, b.packForStrux, b.makeDisk, b.makeInstaller, b.makeDeltas, b.test, b.release,
	)
}

// entry stands for the release among those of an index.
func (b *builder) entry() channel.Release {
	return channel.Release{Compatible: b.Compatible, Version: b.Version, Components: b.components}
}

// bundleName is like 1.2.twb, or for a release without a root, like web-2.3.twb.
func (b *builder) bundleName() string {
	if len(b.components) == 0 {
		return b.Version + bundleExtension
	}
	return path.Base(b.content.More[0].To.Name) + "-" + b.Version + bundleExtension
}

func (b *builder) deltaName(from string) string { return from + "-to-" + b.bundleName() }

func (b *builder) publishes() bool { return b.Publish != "" && !b.NoPublish }

// checkOptions finds out before the work begins what would only fail at its end.
func (b *builder) checkOptions() error {
	if err := inOrder(b.checkRelease, b.checkInstaller); err != nil {
		return err
	}
	switch {
	case b.Root == "" && b.Test:
		return option.Misusef("%s needs a root", option.Name("test"))
	case b.Test && isBundleFile(b.Root):
		return option.Misusef("a finished bundle only gets its disk: run `twinboot test` afterwards")
	case b.Test && b.device.SharesEnvironment():
		return errNoDisk
	}
	for _, name := range []string{b.SBOM, b.PackageList, b.StruxKey} {
		if name != "" && !exists(name) {
			return fmt.Errorf("there is no file %s", name)
		}
	}
	if _, err := b.newPublisher(); err != nil || !b.publishes() {
		return err
	}
	return b.project.CheckAudience()
}

// enterOut keeps other builds out of the output folder, so that of two with one version, one wins whole.
func (b *builder) enterOut() error {
	if err := b.lockFolder(b.Out); err != nil {
		return err
	}
	return b.makeTempDir()
}

// makeTempDir makes the folder in Out, so that delivering an output is a rename.
func (b *builder) makeTempDir() (err error) {
	if b.tempDir, err = b.newTempDir(b.Out); err != nil || !b.project.IsAltered {
		return err
	}
	files, err := b.device.Bake()
	err = cmp.Or(err, os.Mkdir(b.temp("config"), 0o700))
	for name, content := range files {
		err = cmp.Or(err, os.WriteFile(filepath.Join(b.temp("config"), name), content, 0o600))
	}
	b.bakedConfig = filepath.Join(b.temp("config"), path.Base(config.Path))
	return err
}
