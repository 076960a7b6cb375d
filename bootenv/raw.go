package bootenv

import (
	"fmt"
	"strings"
)

const (
	copySize   = 16 << 10
	copyStride = 0x80000
)

// NewRawStore keeps the state in U-Boot's redundant format: two copies of 16 KiB,
// at offsets 0 and 0x80000 of medium. Variables of other programs are kept.
func NewRawStore(medium Medium) Store { return rawStore{ownEnvironment(medium)} }

func ownEnvironment(medium Medium) environment {
	return environment{{medium, 0, copySize}, {medium, copyStride, copySize}}
}

type rawStore struct{ environment }

func (r rawStore) Load() (State, []string, error) {
	found := r.read()
	switch {
	case found.index < 0 && found.readErr != nil:
		return State{}, nil, fmt.Errorf("read the boot state: %w", found.readErr)
	case found.index < 0:
		return State{}, nil, fmt.Errorf("%w: %s", ErrNoState, strings.Join(found.faults, ", "))
	}
	state, err := parseState(found.vars())
	if err != nil {
		return State{}, nil, fmt.Errorf("%w: %w", ErrNoState, err)
	}
	state.news.unstored = found.hidesReset()
	return state, found.warnings(), nil
}

func (r rawStore) Save(state State) error {
	found := r.read()
	vars := found.vars()
	state.storeIn(vars)
	return r.replace(found, vars)
}
