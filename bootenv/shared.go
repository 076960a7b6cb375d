package bootenv

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/uboot"
)

// NewUBootStore keeps the state in U-Boot's own environment, of one copy or two, beside the
// variables of a convention. It never writes to an environment that it cannot read.
func NewUBootStore(convention Convention, copies ...Copy) Store {
	return sharedStore{copies, convention, new(wear)}
}

type sharedStore struct {
	environment
	convention Convention
	wear       *wear
}

// open reads the environment. It never fails with ErrNoState, which would invite init to rebuild
// the state, and so to write over an environment that belongs to U-Boot.
func (s sharedStore) open() (reading, error) {
	found := s.read()
	switch {
	case found.index >= 0:
		return found, nil
	case found.readErr != nil:
		return found, fmt.Errorf("read U-Boot's environment: %w", found.readErr)
	}
	return found, fmt.Errorf("U-Boot's environment is left alone, because %s",
		cmp.Or(s.mismatch(0), s.mismatch(len(s.environment)-1),
			"no valid one is where fw_env.config says: correct that file, or run saveenv in U-Boot"))
}

// mismatch returns an explanation if the copy at index is valid, but only with another size or format
// than fw_env.config gives. Otherwise it returns "".
func (s sharedStore) mismatch(index int) string {
	const largest = 1 << 20
	c, sizes := s.environment[index], []int64{s.environment[index].Size}
	for size := int64(1 << 10); size <= largest; size *= 2 {
		sizes = append(sizes, size)
	}
	for _, c.Size = range sizes {
		raw, _ := c.read()
		for lines, parse := range []func([]byte) (uboot.EnvCopy, error){uboot.ParseSingleEnv, uboot.ParseEnvCopy} {
			if _, err := parse(raw); err == nil {
				return fmt.Sprintf("it is %s, of %#x bytes: fw_env.config needs that size, and %s",
					[...]string{"a single copy", "one of two copies"}[lines], c.Size,
					[...]string{"one line", "a line for each"}[lines])
			}
		}
	}
	return ""
}

// checkSpare guards twinboot's first write. If fw_env.config is wrong, the place that it gives
// for the other copy may hold something else, which the write would destroy.
// next is what will be written, if that is known.
func (s sharedStore) checkSpare(found reading, next []byte) error {
	spare := len(s.environment) - 1 - found.index
	if _, written := found.vars()[prefix+"generation"]; written || found.valid[spare] != nil {
		return nil
	}
	raw, err := s.environment[spare].read()
	if blockdev.IsFault(err) {
		return nil // The medium has already lost whatever lay there.
	} else if err != nil {
		return fmt.Errorf("read U-Boot's environment: %w", err)
	}
	// A real copy is nearly blank, has some variables, or has what a power cut left of this same write.
	plausible := isNearlyBlank(raw) || hasVariables(raw, found.vars()) || shareASector(raw, next)
	if problem := s.mismatch(spare); problem != "" || !plausible {
		return fmt.Errorf("copy %d of U-Boot's environment is left alone, because %s", spare+1,
			cmp.Or(problem, "something else seems to lie there: "+
				"correct fw_env.config, or if that is right, run fw_setenv once"))
	}
	return nil
}

const sectorSize = 512

func isUsed(sector []byte) bool { return len(bytes.Trim(sector, "\x00\xff")) > 0 }

// hasVariables reports whether a copy names one of these variables, or one of twinboot's.
func hasVariables(raw []byte, vars map[string]string) bool {
	const headerSize = 5
	entries := "\x00" + string(raw[headerSize:])
	for name := range vars {
		if strings.Contains(entries, "\x00"+name+"=") {
			return true
		}
	}
	return strings.Contains(entries, "\x00"+prefix)
}

// shareASector reports whether a sector that is not blank is the same in both.
func shareASector(a, b []byte) bool {
	for end := sectorSize; end <= min(len(a), len(b)); end += sectorSize {
		if sector := a[end-sectorSize : end]; isUsed(sector) && bytes.Equal(sector, b[end-sectorSize:end]) {
			return true
		}
	}
	return false
}

// isNearlyBlank allows for a damaged first sector, and in a copy of at least 4 KiB for one more as well: rot, and then a cut.
// A lone sector further on may be the board's serial number. Neither may be a boot sector or a logical partition's table.
func isNearlyBlank(raw []byte) bool {
	const leastForTwo = 4 << 10
	used := 0
	for sector := range slices.Chunk(raw, sectorSize) {
		if len(sector) == sectorSize && parttable.IsBootSector(sector) {
			return false
		}
		if isUsed(sector) {
			used++
		}
	}
	return used == 0 || isUsed(raw[:sectorSize]) && (used == 1 || used == 2 && len(raw) >= leastForTwo)
}

func (s sharedStore) Load() (State, []string, error) {
	found, err := s.open()
	if err != nil {
		return State{}, nil, err
	}
	warnings := s.wear.warnings(found)
	if err := s.checkSpare(found, nil); err != nil {
		warnings = []string{err.Error()}
	}
	if len(s.environment) == 1 {
		warnings = append(warnings, "U-Boot's environment has a single copy, "+
			"which a power cut during a write destroys: build U-Boot with a redundant one")
	}
	vars := found.vars()
	state, err := s.convention.load(vars)
	state.lagging = found.lags()
	maps.DeleteFunc(vars, func(name, _ string) bool { return strings.HasPrefix(name, prefix) })
	if alone, err := s.convention.load(vars); err == nil {
		state.alone = &alone
	}
	if doubt := s.convention.doubt(vars); doubt != "" {
		warnings = append(warnings, doubt)
	}
	return state, warnings, err
}

func (s sharedStore) Save(state State) error { return s.twiceIfVital(state, s.save) }

func (s sharedStore) save(state State) error {
	found, err := s.open()
	if err != nil {
		return err
	}
	// A rollback must be stored even if the environment is nearly full, so drop history until the state fits.
	for more := true; ; state, more = state.shortened() {
		vars := found.vars()
		s.convention.store(state, vars)
		state.storeIn(vars)
		next, err := uboot.EnvCopy{Vars: vars}.Marshal(int(s.environment[0].Size))
		if err != nil && more {
			continue
		}
		if err = s.checkSpare(found, next); err == nil {
			s.wear.fault, err = s.replace(found, vars)
		}
		return err
	}
}

// shortened drops the least important piece of a state's history, and reports whether there was any to drop.
func (s State) shortened() (State, bool) {
	const brief = 40
	switch reason := s.LastFailure.Reason; {
	case len(s.Failed) > 1:
		s.Failed = s.Failed[1:]
	case len(reason) > brief:
		s.LastFailure.Reason = text.Shorten(reason, brief)
	case s.LastFailure != Failure{}:
		s.LastFailure = Failure{}
	case len(s.Failed) > 0:
		s.Failed = nil
	case s.watch != watch{}:
		s.watch = watch{}
	case s.verdict != verdict{}:
		s.verdict = verdict{}
	default:
		return s, false
	}
	return s, true
}
