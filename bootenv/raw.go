package bootenv

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/uboot"
)

const (
	copySize   = 16 << 10
	copyStride = 0x80000
)

// Medium is storage whose reads, after Sync, see what would survive a power cut.
type Medium interface {
	io.ReaderAt
	io.WriterAt
	Sync() error
}

// NewRawStore keeps the state in U-Boot's redundant format: two copies of 16 KiB,
// at offsets 0 and 0x80000 of medium. Variables of other programs are kept.
func NewRawStore(medium Medium) Store { return rawStore{medium} }

type rawStore struct{ medium Medium }

// rawCopies is what one look at the medium found.
type rawCopies struct {
	current uboot.EnvCopy
	// index is the position of current, or -1 if neither copy is valid.
	index  int
	faults []string
	// readErr is set if a copy could not be read at all, so that its content is unknown.
	readErr error
}

func (r rawStore) read() rawCopies {
	found := rawCopies{index: -1}
	raw := make([]byte, copySize)
	for i := range 2 {
		var env uboot.EnvCopy
		_, err := r.medium.ReadAt(raw, int64(i)*copyStride)
		// Passing over the newer copy for a passing fault would undo its change.
		for retry := 0; err != nil && retry < 3; retry++ {
			_, err = r.medium.ReadAt(raw, int64(i)*copyStride)
		}
		if err != nil {
			found.readErr = err
		} else {
			env, err = uboot.ParseEnvCopy(raw)
		}
		switch {
		case err != nil:
			found.faults = append(found.faults, fmt.Sprintf("boot state copy %d is bad (%v)", i+1, err))
		case found.index < 0 || env.Supersedes(found.current):
			found.current, found.index = env, i
		}
	}
	return found
}

func (r rawStore) Load() (State, []string, error) {
	found := r.read()
	switch {
	case found.index < 0 && found.readErr != nil:
		return State{}, nil, fmt.Errorf("read the boot state: %w", found.readErr)
	case found.index < 0:
		return State{}, nil, fmt.Errorf("%w: %s", ErrNoState, strings.Join(found.faults, ", "))
	}
	state, err := parseState(found.current.Vars)
	if err != nil {
		return State{}, nil, fmt.Errorf("%w: %w", ErrNoState, err)
	}
	for i := range found.faults {
		found.faults[i] += "; the next write repairs it"
	}
	return state, found.faults, nil
}

func (r rawStore) Save(state State) error {
	found := r.read()
	env := uboot.EnvCopy{Vars: found.current.Vars, Counter: found.current.Counter + 1}
	if found.index >= 0 {
		state.storeIn(env.Vars)
		return r.write(1-found.index, env)
	}
	env.Vars = map[string]string{}
	state.storeIn(env.Vars)
	return errors.Join(r.write(0, env), r.write(1, env))
}

func (r rawStore) write(index int, env uboot.EnvCopy) error {
	raw, err := env.Marshal(copySize)
	if err != nil {
		return err
	}
	if err := blockdev.WriteChecked(r.medium, raw, int64(index)*copyStride); err != nil {
		return fmt.Errorf("write boot state copy %d: %w", index+1, err)
	}
	return nil
}
