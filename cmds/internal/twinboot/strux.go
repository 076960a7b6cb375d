package twinboot

import (
	"io"
	"os"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/inspect"
	"github.com/twinboot/twinboot/internal/signkey"
	"github.com/twinboot/twinboot/internal/strux"
	"github.com/twinboot/twinboot/internal/superblock"
)

func writeStruxBundle(cmd *cobra.Command, options bundle.WriteOptions, keyFiles []string, rootfs, out string) (err error) {
	if len(keyFiles) != 1 || options.Release.Floor != "" {
		return cli.Usagef("a Strux bundle has one --key, and no --floor")
	}
	release := strux.Release{BSP: options.Release.Compatible, Version: options.Release.Version, Created: time.Now(), Quick: options.Quick}
	if seconds, err := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64); err == nil {
		release.Created = time.Unix(seconds, 0)
	}
	if release.Key, err = signkey.LoadRSA(keyFiles[0]); err != nil {
		return err
	}
	return withRootImage(cmd, rootfs, release.BSP, out, func(f *os.File, image *io.SectionReader, findings *inspect.Findings) error {
		if findings.Contents != nil && findings.Contents.Filesystem != superblock.Ext4 {
			findings.Warnings = append(findings.Warnings, "the image is not ext4, so only twinctl can install it, and not Strux's own client")
		}
		release.Image = image
		return strux.Write(cmd.Context(), f, release)
	})
}
