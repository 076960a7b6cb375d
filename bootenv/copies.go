package bootenv

import (
	"errors"
	"fmt"
	"io"
	"maps"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/uboot"
)

// Medium is storage whose reads, after Sync, see what would survive a power cut.
type Medium interface {
	io.ReaderAt
	io.WriterAt
	Sync() error
}

// Copy is where one copy of an environment in U-Boot's format lies.
type Copy struct {
	Medium       Medium
	Offset, Size int64
}

// An environment has one copy, or two.
type environment []Copy

// A reading is what one look at an environment found.
type reading struct {
	// valid has the copies that parse, by position. The others are nil.
	valid [2]*uboot.EnvCopy
	// index is the position of the current copy, or -1 if none is valid.
	index  int
	faults []string
	// readErr is set if a copy could not be read at all, so that its content is unknown.
	readErr error
}

func (r reading) vars() map[string]string {
	if r.index < 0 {
		return map[string]string{}
	}
	return maps.Clone(r.valid[r.index].Vars)
}

// hidesReset reports whether the older copy still asks for a reset that has ended, which one rotten bit would bring back.
func (r reading) hidesReset() bool {
	asks := func(env *uboot.EnvCopy) bool { return env != nil && env.Vars[prefix+"reset"] != "" }
	return r.index >= 0 && asks(r.valid[1-r.index]) && !asks(r.valid[r.index])
}

func (r reading) warnings() (warnings []string) {
	for _, fault := range r.faults {
		warnings = append(warnings, fault+"; the next write repairs it")
	}
	return warnings
}

func (c Copy) read() ([]byte, error) {
	raw := make([]byte, c.Size)
	_, err := c.Medium.ReadAt(raw, c.Offset)
	// Passing over the newer copy for a passing fault would undo its change.
	for retry := 0; err != nil && retry < 3; retry++ {
		_, err = c.Medium.ReadAt(raw, c.Offset)
	}
	return raw, err
}

func (e environment) read() reading {
	found, parse := reading{index: -1}, uboot.ParseEnvCopy
	if len(e) == 1 {
		parse = uboot.ParseSingleEnv
	}
	for i, c := range e {
		var env uboot.EnvCopy
		raw, err := c.read()
		if err != nil {
			found.readErr = err
		} else {
			env, err = parse(raw)
		}
		if err != nil {
			found.faults = append(found.faults, fmt.Sprintf("boot state copy %d is bad (%v)", i+1, err))
		} else if found.valid[i] = &env; found.index < 0 || env.Supersedes(*found.valid[found.index]) {
			found.index = i
		}
	}
	return found
}

// replace stores vars over the copy that is not current, or over all if none is.
func (e environment) replace(found reading, vars map[string]string) error {
	env := uboot.EnvCopy{Vars: vars, Counter: 1, Single: len(e) == 1}
	if found.index < 0 {
		return errors.Join(e.write(0, env), e.write(1, env))
	}
	env.Counter = found.valid[found.index].Counter + 1
	return e.write(len(e)-1-found.index, env)
}

func (e environment) write(index int, env uboot.EnvCopy) error {
	raw, err := env.Marshal(int(e[index].Size))
	if err != nil {
		return err
	}
	if err := blockdev.WriteChecked(e[index].Medium, raw, e[index].Offset); err != nil {
		return fmt.Errorf("write boot state copy %d: %w", index+1, err)
	}
	return nil
}
