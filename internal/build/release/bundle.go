package release

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/build/recipe"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/secrets"
	"github.com/twinboot/twinboot/internal/build/spelling"
	"github.com/twinboot/twinboot/internal/state/config"
)

// manifest has what the options say of the release.
func (j *job) manifest() manifest.Manifest {
	return manifest.Manifest{Compatible: j.Compatible, Version: j.Version, Floor: j.Floor}
}

// checkRelease is the manifest's check, with advice for what a build system calls a version.
func (j *job) checkRelease() error {
	release := j.manifest()
	if err := release.CheckRelease(); err != nil {
		return option.Misusef("%w%s", err, spelling.Respell(j.Version))
	}
	return nil
}

// doubtVersion warns of a version that may not sort as it is meant to.
func (j *job) doubtVersion(release string) {
	if doubt := spelling.Doubt(release); doubt != "" {
		j.warn(doubt)
	}
}

// checkSecrets refuses an age identity in a bundle that is not encrypted. remedy says what to do about that.
func (j *job) checkSecrets(content bundle.WriteOptions, device *config.Config, remedy error) error {
	if len(j.recipients) > 0 {
		return nil
	}
	known := secrets.Known{Device: device, Identities: peekSecret(j.Identity)}
	warnings, err := secrets.Check(content.Image, content.More, known)
	if errors.As(err, new(*secrets.IdentityError)) {
		return option.Errorf("%w: %v", err, remedy)
	}
	j.warn(warnings...)
	return err
}

// packing completes a bundle's content with how this job signs, encrypts and compresses.
func (j *job) packing(content bundle.WriteOptions) bundle.WriteOptions {
	content.Signers, content.Recipients = j.signers, j.recipients
	content.Quick, content.TempDir = j.Quick, j.tempDir
	content.Progress = func(payload string, done, total int64) { j.Progress("packing", payload, done, total) }
	return content
}

// writeBundle writes a full bundle, unless the content has an initramfs that does not suit it. device may be nil.
func (j *job) writeBundle(path string, content bundle.WriteOptions, device *config.Config) error {
	content = j.packing(content)
	return atomicfile.Create(path, 0o644, func(f *os.File) error {
		warnings, err := inspect.Initramfs(content, device)
		if err != nil {
			return err
		}
		j.warn(warnings...)
		return bundle.Write(j.ctx, f, content)
	})
}

// A bundler makes one bundle without a project.
type bundler struct {
	*job
	// device is nil unless ConfigFile is given.
	device  *config.Config
	content bundle.WriteOptions
}

// BundleRoot makes a bundle of Root.
func BundleRoot(ctx context.Context, console Console, options option.Set) error {
	b := bundler{job: newJob(ctx, console, &options)}
	defer b.close()
	if err := b.checkRelease(); err != nil {
		return err
	}
	if err := b.loadKeys(); err != nil {
		return err
	}
	findings, err := b.inspectRoot()
	if err != nil {
		return err
	}
	if err := b.write(); err != nil {
		return err
	}
	b.warn(findings.Warnings...)
	b.doubtVersion(b.Version)
	return b.report(b.Out)
}

// BundleRecipe makes a bundle of the payloads that a recipe lists. path is the recipe, or its folder.
func BundleRecipe(ctx context.Context, console Console, options option.Set, path string) error {
	b := bundler{job: newJob(ctx, console, &options)}
	defer b.close()
	if err := b.loadDevice(); err != nil {
		return err
	}
	r, err := recipe.Load(path, recipe.Options{
		Release: b.manifest(), Device: b.device, TempDir: b.tempDir, OpenRoot: b.makeImage,
	})
	if err != nil {
		return err
	}
	defer r.Close()
	if err := b.loadKeys(r.Inputs...); err != nil {
		return err
	}
	b.content.Release, b.content.Image, b.content.Contents, b.content.More = r.Release, r.Root, r.Contents, r.More
	if err := b.checkContent(); err != nil {
		return err
	}
	if err := b.write(); err != nil {
		return err
	}
	b.doubtVersion(r.Release.Version)
	b.warn(r.Warnings...)
	return b.report(b.Out)
}

// write writes the bundle, and then its attachments, so that a failure leaves an earlier bundle's as they are.
func (b *bundler) write() error {
	if b.SBOM == "" && b.PackageList == "" {
		return b.writeBundle(b.Out, b.content, b.device)
	}
	staging, err := b.newTempDir(filepath.Dir(b.Out))
	if err != nil {
		return err
	}
	staged := filepath.Join(staging, filepath.Base(b.Out))
	if b.content.Release.Attachments, err = b.attach(staged); err != nil {
		return err
	}
	err = b.writeBundle(b.Out, b.content, b.device)
	for i := 0; i < len(b.content.Release.Attachments) && err == nil; i++ {
		a := b.content.Release.Attachments[i]
		err = os.Rename(AttachmentPath(staged, a), AttachmentPath(b.Out, a))
	}
	return err
}

// loadKeys first makes sure that the output replaces no input.
func (b *bundler) loadKeys(moreInputs ...string) error {
	if err := b.checkOutput(slices.Concat(b.Inputs(), moreInputs, []string{b.Identity})...); err != nil {
		return err
	}
	return inOrder(b.loadRecipients, b.loadSigners)
}

func (b *bundler) loadDevice() error {
	if b.ConfigFile == "" {
		return nil
	}
	device, err := config.Load(b.ConfigFile)
	b.device = &device
	return err
}

// makeImage makes the image of the root at path, and notes the previous release's image in the content.
func (b *bundler) makeImage(path string, release manifest.Manifest) (image *io.SectionReader, _ error) {
	root, err := b.openRoot(path, b.device)
	if err != nil {
		return nil, err
	}
	previous := ""
	if len(b.Previous) > 0 {
		previous = b.Previous[0]
	}
	image, b.content.Previous, err = b.rootImage(root, release, previous)
	return image, err
}

// inspectRoot makes the content from Root, and checks it. The caller passes on the warnings in the findings.
func (b *bundler) inspectRoot() (findings inspect.Findings, err error) {
	if err := b.loadDevice(); err != nil {
		return findings, err
	}
	b.content.Release = b.manifest()
	if b.content.Image, err = b.makeImage(b.Root, b.content.Release); err != nil {
		return findings, err
	}
	if findings, err = inspect.Root(b.content.Image, b.Compatible, b.device); err != nil {
		return findings, fmt.Errorf("%s: %w", b.Root, err)
	}
	b.content.Contents, b.content.Release.Keys = findings.Contents, findings.Keys
	return findings, b.checkContent()
}

func (b *bundler) checkContent() error {
	remedy := option.Errorf(`add %s, or leave the key out, and keep it on the device, `+
		`as with identity = "/data/device.age"`, option.Name("encrypt-to"))
	return b.checkSecrets(b.content, b.device, remedy)
}
