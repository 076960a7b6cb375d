package unlock

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"github.com/twinboot/twinboot/internal/state/unlocking"
)

const helperLimit = 2 * time.Minute

// A helper is the path of the maker's own program, which is the keeper on hardware that has no TPM.
type helper string

func (h helper) run(operation string, input []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), helperLimit)
	defer cancel()
	var complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, string(h), operation)
	cmd.Stdin, cmd.Stderr, cmd.Env = bytes.NewReader(input), &complaint, []string{"PATH=/sbin:/bin:/usr/sbin:/usr/bin"}
	// A daemon that the helper has started, such as OP-TEE's supplicant, may hold its output open.
	cmd.WaitDelay = time.Second
	output, err := cmd.Output()
	if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return nil, fmt.Errorf("the helper's %s has failed: %w: %.200s", operation, err, bytes.TrimSpace(complaint.Bytes()))
	}
	return output, nil
}

func (h helper) seal(secret []byte, isUnbound bool) ([]byte, error) {
	if isUnbound {
		return nil, errors.New("only a key in a TPM can be unbound: what a helper's key depends on is up to the helper")
	}
	blob, err := h.run("seal", secret)
	if err == nil && (len(blob) == 0 || len(blob) > unlocking.LargestBlob) {
		return nil, fmt.Errorf("the helper's seal has printed %d bytes, and must print 1 to %d", len(blob), unlocking.LargestBlob)
	}
	return blob, err
}

func (h helper) reveal(blob []byte) ([]byte, error) { return h.run("reveal", blob) }

func (h helper) lock() error {
	_, err := h.run("lock", nil)
	return err
}

func (helper) weaknesses() []unlocking.Weakness { return nil }
