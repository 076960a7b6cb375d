// Package vault is the start of an encrypted data partition: three copies of a LUKS2 header, twinboot's
// tokens in that, and two keyslots for the recovery key. docs/encrypted-data.md has the layout.
package vault

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/internal/format/luks"
	"github.com/twinboot/twinboot/internal/format/superblock"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// DataOffset is where the encrypted file system starts.
const DataOffset = 5 << 20

// LUKS2's own two copies share an eraseblock, so a spare lies far from them, behind the keyslots.
const spareOffset = 4<<20 + 512<<10

// places has the offset of each copy, in the order of writing.
var places = [...]int64{spareOffset, luks.HeaderSize, 0}

var keyslotPlaces = []int64{2 * luks.HeaderSize, spareOffset - luks.KeyslotSize}

// factoryMark stands in place of each copy until the first boot. It is not zeros, which some flashing tools skip.
var factoryMark = bytes.Repeat([]byte("twinboot: encrypt at first boot\n"), luks.HeaderSize/32)

// Why a partition has no header.
var (
	// ErrNew is the only sign that a partition may be formatted.
	ErrNew     = errors.New("the data partition has not had its first boot")
	ErrPlain   = errors.New("the data partition holds a file system that is not encrypted")
	ErrDamaged = errors.New("no copy of the data partition's LUKS2 header is whole")
)

// Vault is a partition with its header.
type Vault struct {
	partition blockdev.Device
	header    *luks.Header
	// copies has what each place holds, which is nil unless it is whole. marks counts the factory's marks.
	copies [len(places)]*luks.Header
	marks  int
}

// MarkNew is for a factory's disk. It has the first boot make the key and the file system.
func MarkNew(partition blockdev.Device) (err error) {
	for _, offset := range places {
		_, writeErr := partition.WriteAt(factoryMark, offset)
		err = cmp.Or(err, writeErr)
	}
	return err
}

// Read finds the header.
func Read(partition blockdev.Device) (*Vault, error) {
	v := readCopies(partition)
	super, _ := superblock.Read(partition)
	switch hasFirstCopy := v.copies[len(places)-1] != nil; {
	case !hasFirstCopy && super.Type != "":
		return nil, ErrPlain
	case v.header != nil:
		return v, nil
	case v.looksNew():
		return nil, ErrNew
	}
	return nil, ErrDamaged
}

// looksNew takes two marks: a first write may tear one, and a worn place may keep one for good.
func (v *Vault) looksNew() bool { return v.marks >= 2 }

func readCopies(partition blockdev.Device) *Vault {
	v := &Vault{partition: partition}
	raw := blockdev.Buffer(luks.HeaderSize)
	for i, offset := range places {
		if _, err := partition.ReadAt(raw, offset); err != nil {
			continue
		}
		v.copies[i] = luks.Parse(raw)
		if bytes.Equal(raw, factoryMark) {
			v.marks++
		}
	}
	if whole := v.whole(); len(whole) > 0 {
		// A place that a reset could not overwrite has the volume from before, which the other two outvote.
		v.header = slices.MaxFunc(whole, func(a, b *luks.Header) int {
			return cmp.Or(cmp.Compare(votes(whole, a), votes(whole, b)), cmp.Compare(a.Sequence, b.Sequence))
		})
	}
	return v
}

func (v *Vault) whole() []*luks.Header {
	return slices.DeleteFunc(slices.Clone(v.copies[:]), func(h *luks.Header) bool { return h == nil })
}

func votes(copies []*luks.Header, candidate *luks.Header) (count int) {
	for _, h := range copies {
		if h.UUID == candidate.UUID {
			count++
		}
	}
	return count
}

func (v *Vault) isCurrent(place int) bool {
	h := v.copies[place]
	return h != nil && h.UUID == v.header.UUID && h.Sequence == v.header.Sequence
}

func (v *Vault) writeCopy(place int) error {
	raw, err := v.header.Marshal(places[place] == luks.HeaderSize)
	if err != nil {
		return err
	}
	if err := blockdev.WriteChecked(v.partition, raw, places[place]); err != nil {
		return fmt.Errorf("the LUKS2 header at byte %d of the data partition: %w", places[place], err)
	}
	written := *v.header
	v.copies[place] = &written
	return nil
}

// Mend rewrites the faulty copies. wear tells of any that cannot be written.
// After an error nothing may be stored in the volume, since the loss of one copy would have it formatted.
func (v *Vault) Mend() (wear, err error) {
	for place := range places {
		if !v.isCurrent(place) {
			wear = cmp.Or(v.writeCopy(place), wear)
		}
	}
	if v.looksNew() && readCopies(v.partition).looksNew() {
		return nil, cmp.Or(wear, ErrNew)
	}
	return wear, nil
}

// store writes a changed header. It overwrites the last current copy only once another place has taken the change.
func (v *Vault) store() (err error) {
	var faulty, current []int
	for place := range places {
		if v.isCurrent(place) {
			current = append(current, place)
		} else {
			faulty = append(faulty, place)
		}
	}
	changed := *v.header
	changed.Sequence++
	v.header = &changed
	isStored := false
	for i, place := range append(faulty, current...) {
		if isLast := i == len(places)-1; isLast && !isStored {
			return err
		}
		err = v.writeCopy(place)
		isStored = isStored || err == nil
	}
	return nil
}
