package disk

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/board"
	"github.com/twinboot/twinboot/internal/build/signkey"
	"github.com/twinboot/twinboot/internal/build/verified"
	"github.com/twinboot/twinboot/internal/format/fit"
)

func (o Options) signsFIT() bool { return o.FITKey+o.FITSigner != "" }

func (o Options) checkFIT() error {
	switch hasSigner := strings.TrimSpace(o.FITSigner) != ""; {
	case hasSigner != (o.FITSignerKey != "") || hasSigner && o.FITKey != "":
		return errors.New("for a signed FIT, give either --fit-key, or --fit-signer with --fit-signer-key")
	case o.FITDisk != "" && !o.signsFIT():
		return errors.New("--fit-disk has no effect without --fit-key or --fit-signer")
	}
	_, err := verified.ParseDisk(o.FITDisk)
	return err
}

// signedFIT takes the place of the kernel's files and the script. With a choice, it also notes what U-Boot must have built in.
func (b *build) signedFIT(c *choice) (bootFiles, error) {
	key, public, err := signkey.FIT(b.FITKey, b.FITSigner, b.FITSignerKey)
	if err != nil {
		return nil, err
	}
	system := fit.System{Kernel: b.kernelFiles[0].content, Initramfs: b.kernelFiles[1].content, DeviceTree: b.kernelFiles[2].content}
	image, err := system.Sign(b.Arch, key)
	files := bootFiles{{verified.ImageFile, image}}
	if err != nil || c == nil {
		return files, err
	}
	command := verified.Command{Script: b.script(), SectorSize: b.SectorSize}
	command.Disk, _ = verified.ParseDisk(b.FITDisk)
	command.Script.Partition = c.own.number
	if b.conf.HasLoaderMarks() {
		command.State, command.A, command.B = c.state.number, c.a.number, c.b.number
	}
	b.loaderTree = verified.Tree(public, command.Text())
	b.loaderVerifies = slices.ContainsFunc(b.loaders, func(l board.Given) bool {
		return verified.IsBuiltInto(l.Content, public, command.Text())
	})
	if !b.conf.Verity {
		b.warn("without verity = true, a signed FIT verifies the kernel and not the root")
	}
	return files, nil
}

// writeLoaderFiles puts what U-Boot's build needs beside a disk.
func (b *build) writeLoaderFiles(disk string) error {
	if !b.signsFIT() {
		return nil
	}
	if !b.loaderVerifies {
		advice := fmt.Sprintf("this disk boots only with a U-Boot that is built with %s%s and %[1]s%[3]s, and only as its %q",
			filepath.Base(disk), verified.TreeExtension, verified.OptionsExtension, cmp.Or(b.FITDisk, verified.DefaultDisk))
		if len(b.loaders) > 0 {
			advice += ", and the bootloader that was given does not seem to be"
		}
		b.warn(advice)
	}
	return cmp.Or(
		atomicfile.Write(disk+verified.TreeExtension, 0o644, b.loaderTree),
		atomicfile.Write(disk+verified.OptionsExtension, 0o644, verified.Options),
	)
}
