package envpart

import (
	"errors"
	"fmt"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/record"
)

// ResetFiles holds the files that a factory reset keeps, while the data partition is wiped.
// A board whose records are on that partition can hold them only in memory.
type ResetFiles struct {
	env  *Env
	area record.Area
}

// ResetFiles returns the place for the files that a reset keeps.
func (e *Env) ResetFiles() ResetFiles { return ResetFiles{e, recordIn(areas.ResetFiles, "TWINKEEP")} }

// CheckRoom fails if Save could not keep the files safe. patterns is what the user has asked to keep.
func (r ResetFiles) CheckRoom(files any, patterns []string) error {
	if r.env.recordsOnData && len(patterns) > 0 {
		return errors.New("this board has no place outside /data for what reset.keep names: " +
			"set partitions.env to a FAT or ext4 partition")
	}
	if _, err := r.area.Marshal(files); err != nil {
		return fmt.Errorf("what reset.keep names %w: it must stay under about %s, or %s if /data is encrypted",
			err, text.Size(r.area.Size*2/3), text.Size(r.area.Size/2))
	}
	return nil
}

// Save sets the files aside.
func (r ResetFiles) Save(files any) (err error) {
	if r.env.recordsOnData {
		r.env.resetFiles, err = r.area.Marshal(files)
		return err
	}
	return r.area.WriteMirrored(r.env.medium, files)
}

// Load reads back what Save has set aside.
func (r ResetFiles) Load(files any) error {
	if r.env.recordsOnData {
		return r.area.Unmarshal(r.env.resetFiles, files)
	}
	_, err := r.area.ReadMirrored(r.env.medium, files)
	return err
}

// Erase leaves no copy of the files, which may be secrets, on the state partition.
func (r ResetFiles) Erase() error {
	r.env.resetFiles = nil
	if r.env.recordsOnData {
		return nil
	}
	erase := func(zeros []byte, off int64) (int, error) {
		return len(zeros), blockdev.WriteChecked(r.env.medium, zeros, off)
	}
	failed, err := blockdev.Salvage(erase, make([]byte, r.area.Size), r.area.Offset, areas.Sector)
	if err == nil && len(failed) > 0 {
		err = fmt.Errorf("%d blocks of it cannot be written", len(failed))
	}
	return err
}
