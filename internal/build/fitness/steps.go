package fitness

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/format/mailbox"
	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/exitcode"
)

// writeMarks puts a file into each folder that the configuration has outlast an update.
func (r *run) writeMarks(ctx context.Context) error {
	root := r.Config.Root
	r.token, r.marks = rand.Text(), nil
	for dir, lasts := range map[string]bool{
		"/etc": root.Overlay == config.OverlayPersistent, "/var": slices.Contains(root.Persist, "/var"), "/data": true,
	} {
		if lasts {
			r.marks = append(r.marks, dir+"/twinboot-test")
		}
	}
	slices.Sort(r.marks)
	for _, name := range r.marks {
		if _, err := r.ask(ctx, 3*answerLimit, strings.NewReader(r.token), mailbox.Write, name); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) checkMarks(ctx context.Context) (string, error) {
	var dirs []string
	for _, name := range r.marks {
		content, err := r.ask(ctx, answerLimit, nil, mailbox.Read, name)
		if err == nil && content != r.token {
			err = errors.New("it has other content")
		}
		if err != nil {
			return "", fmt.Errorf("the file that was written to %s is lost: %w", filepath.Dir(name), err)
		}
		dirs = append(dirs, filepath.Dir(name))
	}
	return "a file is still in " + strings.Join(dirs, ", "), nil
}

func (r *run) giveIdentity(ctx context.Context) (err error) {
	if r.Identity != nil {
		_, err = r.ask(ctx, answerLimit, bytes.NewReader(r.Identity), mailbox.Write, r.Config.Identity)
	}
	return err
}

// update installs the release as the fleet would, by its delta if there is one.
func (r *run) update(ctx context.Context) (string, error) {
	before, err := r.status(ctx)
	if err != nil {
		return "", err
	}
	if err := r.giveIdentity(ctx); err != nil {
		return "", err
	}
	from, bundle, args := before.Slots[before.Booted].Version, r.Bundle, installArgs
	if delta := r.Deltas[from]; delta != "" {
		bundle = delta
	}
	if version.Compare(from, r.Version) < 0 {
		args = []string{"install", "--force", "-"}
	}
	armed, err := r.install(ctx, bundle, args)
	if err == nil {
		err = r.reboot(ctx)
	}
	if err == nil {
		err = r.awaitConfirmation(ctx, armed)
	}
	return fmt.Sprintf("from %s, with %s", from, filepath.Base(bundle)), err
}

// awaitConfirmation fails unless a trial is confirmed in its first boot. armed is the status from before that boot.
func (r *run) awaitConfirmation(ctx context.Context, armed status.Status) error {
	r.say("  waiting for the release to confirm itself")
	// The device's own deadline comes first, and gives the better reason.
	limit := max(r.Config.ConfirmDeadline.Duration, r.Config.Health.Timeout.Duration) + r.device.stretch(bootLimit)
	for start, trial := time.Now(), *armed.Pending; time.Since(start) < limit; {
		now, err := r.status(ctx)
		if errors.Is(err, errNoAnswer) {
			// The next boot can tell what has ended this one.
			if err := r.awaitBoot(ctx, bootLimit); err != nil {
				return err
			}
			now, err = r.status(ctx)
			return errors.Join(err, r.whyFailed(now, trial, "the trial has restarted before it was confirmed"))
		}
		hasNewFailure := now.LastFailure != nil && (armed.LastFailure == nil || *now.LastFailure != *armed.LastFailure)
		switch {
		case err != nil:
			return err
		case now.Booted != trial:
			return r.whyFailed(now, trial, "the release was rolled back")
		case hasNewFailure || now.Pending != nil && now.Tries < armed.Tries-1:
			return r.whyFailed(now, trial, "the trial's first boot has failed")
		case now.Pending == nil:
			return checkStatus(now)
		}
		if err := pause(ctx, 2*time.Second); err != nil {
			return err
		}
	}
	return r.withLastWords(fmt.Errorf("nothing has confirmed the release within %v", limit))
}

// whyFailed adds the device's own reason to what has been seen.
func (r *run) whyFailed(now status.Status, trial bootenv.Slot, seen string) error {
	if f := now.LastFailure; f != nil && f.Slot == trial {
		return fmt.Errorf("%s: %s", seen, f.Reason)
	}
	return r.withLastWords(errors.New(seen))
}

// checkStatus fails for a system that runs, and yet loses its changes or could take no update.
func checkStatus(now status.Status) error {
	switch {
	case now.Degraded:
		return fmt.Errorf("the system is degraded: %s", strings.Join(now.Warnings, "; "))
	case len(now.CannotUpdate) > 0:
		return fmt.Errorf("no update can be installed: %s", strings.Join(now.CannotUpdate, "; "))
	}
	return nil
}

func (r *run) installAgain(ctx context.Context) (string, error) {
	armed, err := r.install(ctx, r.Bundle, installArgs)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("its twinctl has put %s into slot %s", filepath.Base(r.Bundle), *armed.Pending), nil
}

// exhaustTrial cuts each boot of the trial that is armed, until the confirmed slot is back.
func (r *run) exhaustTrial(ctx context.Context) (string, error) {
	armed, err := r.status(ctx)
	if err != nil {
		return "", err
	}
	r.device.cutTrials(true)
	defer r.device.cutTrials(false)
	if err := r.reboot(ctx); err != nil {
		return "", err
	}
	now, err := r.status(ctx)
	for cuts := 0; err == nil && now.Booted != armed.Booted; cuts++ {
		switch {
		case now.Pending == nil:
			return "", notShown{"the trial confirmed itself before its power could be cut"}
		case cuts == armed.Tries:
			return "", fmt.Errorf("the trial has booted more than %d times", armed.Tries)
		}
		r.say("  cutting the power")
		if err = r.device.cutPower(ctx); err == nil {
			err = r.awaitBoot(ctx, bootLimit)
		}
		if err == nil {
			now, err = r.status(ctx)
		}
	}
	switch {
	case err != nil:
		return "", err
	case now.Pending != nil || now.LastFailure == nil || now.LastFailure.Code != "tries-exhausted":
		return "", r.whyFailed(now, armed.Booted.Other(), "the trial has not used its tries")
	}
	if _, err := r.checkMarks(ctx); err != nil {
		return "", err
	}
	return fmt.Sprintf("slot %s is back after %d cuts, with its files", now.Booted, armed.Tries), checkStatus(now)
}

// checkHealth has the running release judged by its own health gate.
func (r *run) checkHealth(ctx context.Context) (string, error) {
	r.say("  waiting for the health checks")
	limit := r.Config.Health.Timeout.Duration + r.Config.Health.Settle.Duration + bootLimit
	verdict, err := r.twinctl(ctx, limit, nil, "health", "--strict")
	var refused refusal
	switch {
	case errors.As(err, &refused) && refused.Code == exitcode.Usage:
		return "", notShown{"the release's twinctl is too old to judge its health"}
	case errors.Is(err, errNoAnswer):
		return "", r.withLastWords(errors.New("the system has stopped or restarted while it was being judged"))
	case err != nil:
		return "", err
	}
	now, err := r.status(ctx)
	if err != nil {
		return "", err
	}
	return strings.TrimSpace(verdict), checkStatus(now)
}
