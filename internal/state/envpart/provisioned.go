package envpart

import (
	"cmp"

	"github.com/twinboot/twinboot/internal/format/areas"
	"github.com/twinboot/twinboot/internal/state/provisioned"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

var provisionedCopies = []areas.Area{areas.FirstProvisioned, areas.SecondProvisioned}

// Provisioned returns the first whole copy of the device's own files. isWhole is false if the other copy differs.
func (e *Env) Provisioned() (found provisioned.Record, isWhole bool) {
	var first, second provisioned.Record
	firstErr := recordIn(provisionedCopies[0], provisioned.Magic).Read(e.medium, &first)
	_ = recordIn(provisionedCopies[1], provisioned.Magic).Read(e.medium, &second)
	if firstErr != nil {
		return second, second.IsEmpty()
	}
	return first, first.Equal(second)
}

// SetProvisioned fills both areas to their ends, so that nothing of a longer record stays. It begins with the copy
// that does not count, so a power cut leaves the earlier record or this one.
func (e *Env) SetProvisioned(next provisioned.Record) (err error) {
	order := []areas.Area{provisionedCopies[1], provisionedCopies[0]}
	if recordIn(provisionedCopies[0], provisioned.Magic).Read(e.medium, new(provisioned.Record)) != nil {
		order = provisionedCopies
	}
	for _, area := range order {
		place := recordIn(area, provisioned.Magic)
		var held provisioned.Record
		if place.Read(e.medium, &held) == nil && held.Equal(next) {
			continue
		}
		raw, marshalErr := place.Marshal(next)
		if marshalErr != nil {
			return marshalErr
		}
		raw = append(raw, make([]byte, area.Size()-int64(len(raw)))...)
		// A place that is worn must not keep the other from being sealed.
		err = cmp.Or(err, blockdev.WriteChecked(e.medium, raw, area.Offset()))
	}
	return err
}
