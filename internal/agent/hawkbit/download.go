package hawkbit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/exitcode"
)

// mostArtifacts is how many hawkBit itself allows in a software module.
const mostArtifacts = 50

var errWithdrawn = errors.New("the server has withdrawn the action")

// An attempt is what is remembered of an action only while the agent runs.
type attempt struct {
	// said is the last feedback, and concluded the last that should have ended the action.
	said, concluded string
	// After each fault in a row, twice as many polls pass, since every attempt costs requests and status entries.
	pause, pauseLeft int
}

func (a *attempt) isPaused() bool {
	a.pauseLeft = max(a.pauseLeft-1, 0)
	return a.pauseLeft > 0
}

func (a *attempt) noteFault() {
	const longest = 32
	a.pause = min(max(2*a.pause, 1), longest)
	a.pauseLeft = a.pause
}

// download gets the action's files as far as it can without changing what runs or boots.
func (v *visit) download(wanted deployment) error {
	a := &v.record.Action
	for _, c := range wanted.Chunks[a.Done:] {
		head, err := v.take(c, true)
		if err != nil || a.Failure != "" {
			return err
		}
		if head.Root() != nil {
			if state, _, err := v.device.Load(); err == nil && releaseOf(head).fate(v.device, state) == rolledBack {
				a.Failure = releaseOf(head).rollbackReason(v.device, state)
			}
			// Only the new system can judge the rest, for which it may bring a handler or a key.
			break
		}
	}
	a.Downloaded = true
	return nil
}

// install sets the action's Failure, Awaited or Done, or else fails.
func (v *visit) install(c chunk) error {
	a := &v.record.Action
	head, err := v.take(c, false)
	switch {
	case err != nil || a.Failure != "":
	case head.Root() == nil:
		a.Done++
	default:
		a.release, a.Awaited = releaseOf(head), true
		if v.installed != nil && v.installed.Slot != "" {
			// The server should hear of it before the reboot.
			v.OweReboot()
			defer v.ScheduleReboot()
		}
		_, _, err = v.settle()
	}
	return err
}

// take installs the smallest of a module's artifacts that fits, and returns its head.
// If none fits, it sets the action's Failure.
func (v *visit) take(c chunk, downloadOnly bool) (*manifest.Head, error) {
	slices.SortStableFunc(c.Artifacts, func(x, y artifact) int { return cmp.Compare(x.Size, y.Size) })
	a := &v.record.Action
	var refusals []string
	var fault error
	var running *manifest.Head
	for _, file := range c.Artifacts[:min(len(c.Artifacts), mostArtifacts)] {
		head, err := v.takeArtifact(file, downloadOnly)
		if errors.Is(err, errTooManyRanges) {
			v.Logf("hawkbit: %v, so the file is fetched whole", err)
			a.Streams = true
			head, err = v.takeArtifact(file, downloadOnly)
		}
		if err == nil && v.runs(head) {
			// Another artifact may be newer.
			running = head
			continue
		} else if err == nil {
			return head, nil
		}
		err = fmt.Errorf("%s: %w", shorten(file.Filename, 100), err)
		if errors.Is(err, errQuota) {
			refusals, fault = []string{err.Error()}, nil
			break
		} else if exitcode.BlamesBundle(err) {
			// The server's operator has no use for twinctl's flags.
			reason, _, _ := strings.Cut(err.Error(), ": use --")
			refusals = append(refusals, shorten(reason, 400))
		} else {
			fault = err
			if !fetch.IsMissing(err) && !fetch.IsDenied(err) && !errors.Is(err, errNoLink) {
				// A fault of the network is no reason to try a dearer way.
				break
			}
		}
	}
	switch {
	case fault == nil && running != nil:
		return running, nil
	case fault == nil:
		// The last is the full bundle's, which says most.
		a.Failure = strings.Join(refusals[max(len(refusals)-5, 0):], "\n")
		_ = v.With(func(d *device.Device) error {
			d.Env.Log(audit.Entry{
				Event: audit.Install, Outcome: audit.Refused,
				Source: fetch.Redact(v.settings.URL), Reason: refusals[len(refusals)-1],
			})
			return nil
		})
	case errors.Is(fault, errWithdrawn):
		v.FleetAlarm.Ring()
	case v.Ctx.Err() == nil:
		if !errors.Is(fault, bootenv.ErrBusy) {
			v.attempt.noteFault()
		}
		v.note("proceeding", "will try again: "+fault.Error())
	}
	return nil, fault
}

func (v *visit) runs(head *manifest.Head) bool {
	state, _, err := v.device.Load()
	return err == nil && head.Root() != nil && releaseOf(head).fate(v.device, state) == confirmed
}

func (v *visit) takeArtifact(file artifact, downloadOnly bool) (head *manifest.Head, _ error) {
	m, address := v.newMeter(file), v.link(file)
	if address == "" {
		return nil, errNoLink
	}
	run, err := v.Begin(service.Polled, func(
		ctx context.Context, d *device.Device, options installer.InstallOptions,
	) (installed *installer.Installed, err error) {
		ctx, watch, stop := m.accompany(ctx)
		defer stop()
		report := options.Progress
		options.Progress = func(p device.Progress) { report(p); watch(p); m.keepAhead(d) }
		options.Retrying = func(fault error, pause time.Duration) {
			v.Logf("hawkbit: %s: %v: retrying in %v", fetch.Redact(address), fault, pause.Round(time.Second))
		}
		options.Unattended, options.Supersede, options.DownloadOnly = true, true, downloadOnly
		err = v.withAccess(address, func(how fetch.Options) (err error) {
			how.Inspect = m.inspect
			if m.streams && !how.DisableRanges {
				how.DisableRanges, how.ResumeStream = true, true
			}
			head, installed, err = v.installUnlessKnown(ctx, d, address, how, options)
			return err
		})
		if err != nil && errors.Is(context.Cause(ctx), errWithdrawn) {
			err = errWithdrawn
		}
		return installed, err
	})
	if err != nil {
		return nil, err
	}
	installed, err := run(func(device.Progress) {})
	v.record.Action.Entries = max(v.record.Action.Entries, int(m.used.Load()))
	switch stop := m.stop.Load(); {
	case err == nil && installed != nil && !downloadOnly:
		v.installed = installed
		v.record.Action.Warning = cmp.Or(shorten(installed.Warning, 400), v.record.Action.Warning)
	case err != nil && stop != nil:
		err = *stop
	case exitcode.Of(err) == exitcode.Failure && head == nil && !v.isOwn(address):
		err = fmt.Errorf("%w: the link is to %s, and the token goes only to hawkbit.url: "+
			"if the link is wrong, correct the server's hawkbit.artifact.url settings", err, fetch.Redact(address))
	case fetch.IsMissing(err):
		err = fmt.Errorf("%w: the link is to %s", err, fetch.Redact(address))
	}
	return head, err
}

// installUnlessKnown installs nothing if the device has the bundle's content, or knows what became of it.
func (v *visit) installUnlessKnown(
	ctx context.Context, d *device.Device, address string, how fetch.Options, options installer.InstallOptions,
) (*manifest.Head, *installer.Installed, error) {
	head, err := installer.ExamineAt(ctx, d, address, how, options)
	if head != nil && head.Root() != nil && head.Compatible == d.Baked.Compatible {
		if state, _, err := d.Load(); err != nil || releaseOf(head).fate(d, state) != absent {
			return head, nil, err
		}
	}
	if errors.Is(err, exitcode.ErrInstalled) || err == nil && options.DownloadOnly && head.Root() == nil {
		return head, nil, nil
	} else if err != nil {
		return nil, nil, err
	}
	if head.Root() != nil && !options.DownloadOnly {
		// A cancel must find the release, wherever a power cut comes.
		v.record.Action.release = releaseOf(head)
		if *v.record != v.stored {
			v.noteSaved(v.saveOn(d))
		}
	}
	// The server could send another bundle now than the one that the action will be judged by.
	options.BundleHash = &head.Hash
	installed, err := installer.FromAt(ctx, d, address, how, options)
	if err != nil {
		return nil, nil, err
	}
	return head, &installed, nil
}

// accompany keeps in touch with the server during an install: it tells of each fifth that is written, and ends ctx if the action is withdrawn.
func (m *meter) accompany(ctx context.Context) (_ context.Context, watch func(device.Progress), stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	id, interval := m.record.Action.ID, m.pace.Interval
	var percent atomic.Int64
	percent.Store(-1)
	var task sync.WaitGroup
	task.Go(func() {
		polls, looks := time.Tick(interval), time.Tick(time.Second)
		for told := int64(-1); ; {
			select {
			case <-ctx.Done():
				return
			case <-looks:
				if now := percent.Load(); now > told {
					told = now
					m.tellProgress(ctx, id, now)
				}
			case <-polls:
				// Another action may only have come first. This one goes on when that is done.
				if agenda, err := m.server.poll(ctx); err == nil {
					if resource, current := agenda.action(); resource != deploymentBase || current != id {
						cancel(errWithdrawn)
					}
				}
			}
		}
	})
	watch = func(p device.Progress) {
		if p.Phase == "writing" {
			percent.Store(5 * p.Done / max(p.Total, 1) * 20)
		}
	}
	return ctx, watch, func() { cancel(nil); task.Wait() }
}
