package loader

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/uboot"
)

// GRUB is the name of the loader for UEFI.
const GRUB = "grub"

// grub reads each mark as a variable in an environment block.
type grub struct{}

func (grub) Name() string              { return GRUB }
func (grub) IsEFIProgram() bool        { return true }
func (grub) WritesBootPartition() bool { return true }
func (grub) Marks(p Places) Marks      { return letters{p, inBlocks{}} }
func (grub) RebootArgument() string    { return "" }
func (grub) Modules() []string         { return []string{"efivarfs"} }

func (grub) Reads(filesystem, compression string) bool {
	return filesystem == superblock.Ext4 || filesystem == superblock.Squashfs && compression != "zstd" && compression != "lz4"
}

// StartedFrom asks the stub, because the command line of a slot's kernel image is signed, and so cannot name the slot.
func (grub) StartedFrom(f Firmware) (int, bool) { return f.StubPartition(), true }

const (
	grubVariable  = "twinboot_mark"
	grubBlockSize = 1024
	grubStart     = "# GRUB Environment Block\n" + grubVariable + "="
)

// grubFiles stand for the one-shot mark and its standby. GRUB has to clear that mark, and can write only to a file.
var grubFiles = map[areas.Area]string{
	onceMark.usual:   "EFI/twinboot/once.env",
	onceMark.standby: "EFI/twinboot/standby.env",
}

// GRUBBlock encodes a mark.
func GRUBBlock(letter string) []byte {
	return []byte(grubStart + letter + "\n" + strings.Repeat("#", grubBlockSize))[:grubBlockSize]
}

type inBlocks struct{}

func (inBlocks) open(p Places, area areas.Area) (blockdev.Device, error) {
	if name, isFile := grubFiles[area]; isFile {
		return p.openBootFile(name)
	}
	return blockdev.Window(p.State, area.Offset(), grubBlockSize), nil
}

func (inBlocks) encode(letter string) []byte { return GRUBBlock(letter) }

func (inBlocks) decode(raw []byte) (string, error) {
	text, isBlock := strings.CutPrefix(string(raw), grubStart)
	if !isBlock {
		return "", errors.New("it is not in the loader's form")
	}
	return text, nil
}

// findOwnPath is for Debian 13's GRUB, which has cmdpath under another name.
// It is no part of grubScript, so that an older GRUB for Secure Boot passes without it.
const findOwnPath = `if [ -z "$cmdpath" ]; then set cmdpath="$fw_path"; fi` + "\n"

func (grub) BootFiles(plan Plan) ([]File, error) {
	if plan.Disk == nil {
		return nil, nil
	}
	return []File{
		{grubFiles[onceMark.usual], GRUBBlock("")},
		{grubFiles[onceMark.standby], GRUBBlock("")},
		{"EFI/BOOT/grub.cfg", []byte(findOwnPath + grubScript(plan))},
	}, nil
}

func (grub) CheckSealed(program []byte, plan Plan) error {
	if !bytes.Contains(program, []byte(grubScript(plan))) {
		return errors.New("would follow a grub.cfg that anyone could change: " +
			"for Secure Boot, build twinboot's packaging/grub/grub.cfg into it, as docs/boards.md shows")
	}
	return nil
}

// grubScript does what U-Boot's script does. It finds the hint by its sectors, on the disk that GRUB was loaded from.
// With a boot partition for each slot the script is always the same, and packaging/grub has a copy.
func grubScript(plan Plan) string {
	var once, hint string
	for _, area := range []areas.Area{onceMark.standby, onceMark.usual} {
		once += fmt.Sprintf(` "($tb_home)/%s"`, grubFiles[area])
	}
	for _, area := range []areas.Area{hintMark.standby, hintMark.usual} {
		hint += fmt.Sprintf(` "($tb_disk,gpt%d)%d+%d"`, plan.Disk.State, area.Offset()/512, grubBlockSize/512)
	}
	return strings.NewReplacer(
		"@MARK@", grubVariable, "@ONCE@", once, "@HINT@", hint,
		"@A@", fmt.Sprint(plan.Disk.A), "@B@", fmt.Sprint(plan.Disk.B),
		"@ENTERED@", uboot.EnteredWord, "@LOADED@", uboot.LoadedWord,
		"@START@", grubStartSlot(plan), "@IMAGE@", plan.KernelImage,
	).Replace(grubTemplate)
}

// grubStartSlot returns the commands that start the kernel on the partition $root.
func grubStartSlot(plan Plan) string {
	if plan.Disk.Chains {
		return "if chainloader /" + plan.KernelImage + "; then boot; fi"
	}
	boot := "boot"
	if plan.Script.Arch != "amd64" {
		boot = fmt.Sprintf("if [ -f %s ]; then devicetree %[1]s; fi; boot", uboot.SlotDir+uboot.DeviceTreeFile)
	}
	words := strings.Join(strings.Fields(plan.Script.Cmdline), "' '")
	return fmt.Sprintf("if linux %s $2 '%s'; then if initrd %s; then %s; fi; fi",
		uboot.SlotDir+uboot.KernelFile, words, uboot.SlotDir+uboot.InitramfsFile, boot)
}

const grubTemplate = `regexp --set=1:tb_home --set=2:tb_disk '^[(](([^,]*),[^)]*)' "$cmdpath"
function tb_read {
  set @MARK@=
  load_env --skip-sig -f "$1" @MARK@
}
function tb_boot {
  if [ "$1" = A ]; then set root="$tb_disk,gpt@A@"; else set root="$tb_disk,gpt@B@"; fi
  @START@
}
for tb_at in@ONCE@; do
  tb_read $tb_at
  set tb_slot="$@MARK@"
  if [ "$tb_slot" = A -o "$tb_slot" = B ]; then
    set @MARK@=-
    save_env -f "$tb_at" @MARK@
    tb_read $tb_at
    if [ "$@MARK@" = - ]; then tb_boot $tb_slot @ENTERED@=$tb_slot; reboot; fi
  fi
done
for tb_at in@HINT@; do
  tb_read $tb_at
  if [ "$@MARK@" = A -o "$@MARK@" = B ]; then tb_boot $@MARK@ @LOADED@=$@MARK@; fi
done
set root="$tb_home"
if chainloader /@IMAGE@; then boot; fi
reboot
`
