// Package fitness finds out whether a release is fit to ship, by taking a device through an update with it.
// The device is an emulated one, or a board. docs/testing.md describes the steps.
package fitness

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/format/mailbox"
	"github.com/twinboot/twinboot/internal/state/config"
)

// Release is what is tested.
type Release struct {
	Version string
	Config  config.Config
	// Bundle and Disk are its files, and Deltas has its delta from each earlier version that has one.
	Bundle, Disk string
	Deltas       map[string]string
	// Previous is the version before it, and PreviousDisk that release's disk. Both may be empty.
	Previous, PreviousDisk string
	// Identity, if set, is the age key that the device is given, as a factory would.
	Identity []byte
}

// A device is what the steps need of an emulated device or a board.
type device interface {
	// ask returns errNoAnswer if the device is down, or goes down meanwhile.
	ask(ctx context.Context, request mailbox.Request, input io.Reader) (mailbox.Reply, error)
	// cutTrials has a device that can do so lose its power at the start of each trial's boot.
	cutTrials(cuts bool)
	// cutPower switches the device off without warning, and on again.
	cutPower(ctx context.Context) error
	// stretch lengthens a limit for a device that is slow.
	stretch(limit time.Duration) time.Duration
	// lastWords returns the end of the console, or "".
	lastWords() string
}

var errNoAnswer = errors.New("the device does not answer")

// A notShown is the error of a step that cannot be done on this device, and so says nothing of the release.
type notShown struct{ reason string }

func (n notShown) Error() string { return n.reason }

// A step's number is its place in the report, and not always in the order of the run.
type step struct {
	number int
	name   string
	// run returns what it has seen, for the report.
	run func(context.Context) (detail string, _ error)
}

// A run is one test.
type run struct {
	Release
	device device
	// say is told of the progress.
	say func(format string, args ...any)
	// bootID names the boot that was last seen.
	bootID string
	// marks has the files that have been written to see whether they last, and token their content.
	marks []string
	token string
	// transcript has each command that changes the device, with its output.
	transcript strings.Builder
}

// take runs the steps in order, until one fails.
func (r *run) take(ctx context.Context, report *Report, steps []step) error {
	report.Schema, report.Compatible, report.Version = 1, r.Config.Compatible, r.Version
	report.Time, report.Passed, report.Steps = time.Now().UTC().Truncate(time.Second), true, make([]Step, len(steps))
	for _, s := range steps {
		result := Step{Number: s.number, Name: s.name, Result: Skipped, Detail: "an earlier step has failed"}
		if report.Passed {
			r.say("step %d of %d: %s", s.number, len(steps), s.name)
			start := time.Now()
			detail, err := s.run(ctx)
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			result.Result, result.Detail, result.Seconds = Passed, detail, time.Since(start).Round(time.Second).Seconds()
			if errors.As(err, new(notShown)) {
				result.Result, result.Detail = Skipped, err.Error()
			} else if err != nil {
				result.Result, result.Detail, report.Passed = Failed, err.Error(), false
			}
			r.say("  %s after %.0f s: %s", result.Result, result.Seconds, result.Detail)
		}
		report.Steps[s.number-1] = result
	}
	return nil
}

// updateSteps are the first four, which are the same on every device. begin readies the device.
func (r *run) updateSteps(begin func(context.Context) error) []step {
	update := func(ctx context.Context) (string, error) {
		if err := begin(ctx); err != nil {
			return "", err
		}
		return r.update(ctx)
	}
	return []step{
		{1, fmt.Sprintf("a device installs %s, which confirms itself", r.Version), update},
		{2, "the device's files outlast the update", r.checkMarks},
		{3, fmt.Sprintf("%s can install a release", r.Version), r.installAgain},
		{4, fmt.Sprintf("%s comes back when that trial keeps losing its power", r.Version), r.exhaustTrial},
	}
}
