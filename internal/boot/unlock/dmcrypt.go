package unlock

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/boot/reset"
	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/internal/state/vault"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/devmapper"
)

// dmCrypt is the mapper of a real partition.
type dmCrypt struct {
	partition string
	size      int64
	cipher    vault.Cipher
}

func withMapping(use func(devmapper.Device) error) error {
	control, err := os.OpenFile(devmapper.ControlPath, os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("the kernel has no device mapper: %w", err)
	}
	defer control.Close()
	return use(devmapper.Device{Control: control, Name: unlocking.MappingName})
}

func (d dmCrypt) open(key []byte) (node string, err error) {
	// Discards show which blocks are unused, and flash wears faster without them.
	table := fmt.Sprintf("%s %x 0 %s %d 1 allow_discards", d.cipher.Spec, key, d.partition, vault.DataOffset/512)
	err = withMapping(func(mapping devmapper.Device) error {
		// A write-protected card takes only a read-only mapping.
		for _, mapping.IsWritable = range []bool{true, false} {
			if node, err = mapping.Create((d.size-vault.DataOffset)&^4095, "crypt", table); err == nil {
				return nil
			}
			_ = mapping.Remove()
		}
		if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) {
			return fmt.Errorf("%w: the kernel needs dm-crypt, with %s", err, strings.Join(d.cipher.Algorithms, ", "))
		}
		return err
	})
	return node, err
}

func (d dmCrypt) format(key []byte, dead []int64) error {
	node, err := d.open(key)
	if err != nil {
		return err
	}
	volume, err := blockdev.Open(node, os.O_RDWR)
	if err == nil {
		err = errors.Join(reset.MakeFilesystem(volume, dead), volume.Close())
	}
	return errors.Join(err, withMapping(devmapper.Device.Remove))
}

func (d dmCrypt) key() (key []byte, err error) {
	err = withMapping(func(mapping devmapper.Device) error {
		table, err := mapping.Table()
		if err != nil {
			return fmt.Errorf("/data is not open: %w", err)
		}
		_, rest, _ := strings.Cut(table, " ")
		digits, _, _ := strings.Cut(rest, " ")
		key, err = hex.DecodeString(digits)
		return err
	})
	return key, err
}
