package release

import (
	"context"
	"crypto/rsa"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/signkey"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/install/strux"
)

// BundleStrux makes a bundle of Root in Strux's format, whose bsp is Compatible.
func BundleStrux(ctx context.Context, console Console, options option.Set) error {
	b := bundler{job: newJob(ctx, console, &options)}
	defer b.close()
	if err := b.checkRelease(); err != nil {
		return err
	}
	keyFiles := b.SigningKeys()
	if len(keyFiles) != 1 || len(b.Signers) > 0 || len(b.EncryptTo) > 0 || b.Floor != "" {
		return option.Misusef("a Strux bundle has one %s from a file, no %s, and no encryption",
			option.Name("key"), option.Name("floor"))
	}
	if err := b.checkOutput(b.Root, keyFiles[0]); err != nil {
		return err
	}
	key, err := signkey.LoadRSA(keyFiles[0])
	if err != nil {
		return err
	}
	findings, err := b.inspectRoot()
	if err != nil {
		return err
	}
	b.warn(findings.Warnings...)
	if err := b.writeStrux(b.Out, key, b.content); err != nil {
		return err
	}
	b.doubtVersion(b.Version)
	return b.report(b.Out)
}

func (j *job) writeStrux(path string, key *rsa.PrivateKey, content bundle.WriteOptions) error {
	release := strux.Release{
		BSP: j.Compatible, Version: j.Version, Created: buildTime(), Quick: j.Quick, Key: key, Image: content.Image,
	}
	j.warn(struxDoubts(release, content.Contents)...)
	return atomicfile.Create(path, 0o644, func(f *os.File) error { return strux.Write(j.ctx, f, release) })
}

// buildTime follows the convention of reproducible builds.
func buildTime() time.Time {
	seconds, err := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64)
	if err != nil {
		return time.Now()
	}
	return time.Unix(seconds, 0)
}

// struxDoubts lists what would keep Strux's own client from installing this release, or the next.
func struxDoubts(release strux.Release, contents *manifest.Contents) (doubts []string) {
	if contents != nil && contents.Filesystem != superblock.Ext4 {
		doubts = append(doubts, "the image is not ext4, so only twinctl can install it, and not Strux's own client")
	}
	tree, err := fsread.Open(release.Image, superblock.Ext4)
	if err != nil {
		return doubts
	}
	system, _ := strux.ReadSystem(tree)
	if system.BSP != "" && system.BSP != release.BSP {
		doubts = append(doubts, fmt.Sprintf(
			"its %s has the bsp %q, so a device that runs it takes no more bundles for %q",
			strux.ProjectFile, system.BSP, release.BSP))
	}
	return doubts
}
