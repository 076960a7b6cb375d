// Package release makes what a release consists of: bundles, deltas, the initramfs, disks, and a channel's folder.
// Build does all of that for a project. The other functions do one step each, with the same code and the same options.
package release

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"filippo.io/age"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// Console is how the work reaches its user. None of its functions may be nil.
type Console struct {
	// Stdin is the pipe that a root named "-" comes from. It is nil for a terminal.
	Stdin io.Reader
	// Say is told each result, as one line.
	Say func(format string, args ...any)
	// Warn is told of what may be a mistake. option.Spell gives the text.
	Warn func(warning error)
	// Progress is told how far a phase has come. total is 0 where it is unknown.
	Progress func(phase, payload string, done, total int64)
}

// A job is one call of this package. The caller must close it.
type job struct {
	*option.Set
	Console
	ctx context.Context
	// tempDir is on the output's file system, which is known to have room for a release.
	tempDir string
	// bakedConfig, if set, is a file with the devices' configuration, for a project whose own file says more or other.
	bakedConfig string
	// locked has the folders that no other job may work in.
	locked []string

	// otherKeys has the files of private keys that this job may not use, and that no root may have either.
	otherKeys  []string
	signers    []crypto.Signer
	recipients []age.Recipient
	// warnings wait for the work to succeed, so that a failure is one line of error.
	warnings []error

	// closing guards cleanups, and keeps a cancelled job from being closed while it delivers.
	closing  sync.Mutex
	cleanups []func()
}

func newJob(ctx context.Context, console Console, options *option.Set) *job {
	return &job{Set: options, Console: console, ctx: ctx, tempDir: filepath.Dir(options.Out)}
}

func (j *job) onClose(cleanup func()) {
	j.closing.Lock()
	defer j.closing.Unlock()
	j.cleanups = append(j.cleanups, cleanup)
}

func (j *job) close() {
	j.closing.Lock()
	defer j.closing.Unlock()
	for _, cleanup := range slices.Backward(j.cleanups) {
		cleanup()
	}
	j.cleanups = nil
}

// uninterrupted runs a short step that must be done whole, or not at all if the job has been cancelled.
func (j *job) uninterrupted(step func() error) error {
	j.closing.Lock()
	defer j.closing.Unlock()
	if err := context.Cause(j.ctx); err != nil {
		return err
	}
	return step()
}

// untilCancelled is inOrder, but does not wait long for a step that cannot be cancelled, such as a read of a pipe.
// The program is then about to end, and takes that step with it.
func (j *job) untilCancelled(steps ...func() error) error {
	const patience = 500 * time.Millisecond
	done := make(chan error, 1)
	go func() { done <- inOrder(steps...) }()
	select {
	case err := <-done:
		return err
	case <-j.ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(patience):
		return context.Cause(j.ctx)
	}
}

// configPath is the file from which other packages read the devices' configuration.
func (j *job) configPath() string { return cmp.Or(j.bakedConfig, j.ConfigFile) }

// fromStep readies the error of a package that spells options as flags, and that may name configPath.
func (j *job) fromStep(err error) error {
	if err != nil && j.bakedConfig != "" && strings.Contains(err.Error(), j.bakedConfig) {
		err = errors.New(strings.ReplaceAll(err.Error(), j.bakedConfig, j.ConfigFile))
	}
	return option.Recognise(err)
}

func (j *job) temp(name string) string { return filepath.Join(j.tempDir, name) }

func (j *job) warn(messages ...string) {
	for _, message := range messages {
		j.warnings = append(j.warnings, errors.New(message))
	}
}

// warnOfFlags is warn for a package that spells options as flags.
func (j *job) warnOfFlags(message string) {
	j.warnings = append(j.warnings, j.fromStep(errors.New(message)))
}

// flushWarnings tells each warning once.
func (j *job) flushWarnings() {
	told := map[string]bool{}
	for _, warning := range j.warnings {
		if !told[warning.Error()] {
			told[warning.Error()] = true
			j.Warn(warning)
		}
	}
	j.warnings = nil
}

// checkOutput keeps a slip of the hand from replacing an input, such as the only copy of a key.
func (j *job) checkOutput(inputs ...string) error {
	existing, _ := os.Stat(j.Out)
	for _, input := range inputs {
		info, err := os.Stat(input)
		if err == nil && existing != nil && os.SameFile(info, existing) {
			return option.Misusef("%s %s would replace an input: choose another name", option.Name("out"), j.Out)
		}
	}
	return nil
}

// report tells of a finished output, after the warnings.
func (j *job) report(path string) error {
	j.flushWarnings()
	info, err := os.Stat(path)
	if err != nil {
		return fmt.Errorf("the output has gone: %w", err)
	}
	j.Say("wrote %s (%s)", path, text.Size(info.Size()))
	return nil
}

// inOrder runs steps until one fails.
func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
