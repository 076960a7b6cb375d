// Package doctor checks a device's set-up, and says what to do about each finding.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/status"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/command"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/storage/parttable"
)

// Finding is the result of one of Diagnose's checks. Fields are only ever added.
type Finding struct {
	// Area is "configuration", "partitions", "state", "keys", "kernel", "watchdog", "data", "contract", "updates" or "slots".
	Area string `json:"area"`
	// Level is "ok", "warning", "fault", or "skipped" for what only a running device can tell.
	Level   string `json:"level"`
	Message string `json:"message"`
	// Remedy is set for a warning and a fault.
	Remedy string `json:"remedy,omitempty"`
}

// An examination gathers findings, an area at a time.
type examination struct {
	*device.Device
	state bootenv.State
	// obstacles are known once the state is.
	obstacles []device.Obstacle
	area      string
	findings  []Finding
}

func (e *examination) add(level, remedy, format string, args ...any) {
	e.findings = append(e.findings, Finding{e.area, level, fmt.Sprintf(format, args...), remedy})
}

func (e *examination) warn(remedy, format string, args ...any) {
	e.add("warning", remedy, format, args...)
}
func (e *examination) fault(remedy, format string, args ...any) {
	e.add("fault", remedy, format, args...)
}

// Diagnose checks a device's set-up, and changes nothing. A device that cannot be opened is a finding too.
// It reads the slots whole if verify is true, and on a disk.
func Diagnose(ctx context.Context, options device.Options, verify bool) []Finding {
	options.ReadOnly = true
	if options.Disk != "" && options.Config != "" {
		if _, err := config.Load(options.Config); err != nil {
			return []Finding{{"configuration", "fault", err.Error(), "correct that file, and build the initramfs again"}}
		}
	}
	d, err := device.Open(options)
	if errors.Is(err, parttable.ErrNoPartition) {
		return []Finding{{"partitions", "fault", err.Error(), "name each partition in [partitions] by its name or its number"}}
	} else if err != nil {
		return []Finding{{"partitions", "fault", err.Error(), "on a device, run this as root in a system that twinboot's initramfs has booted; else check --disk"}}
	}
	defer d.Close()
	e := &examination{Device: d}
	for _, check := range []struct {
		area string
		// run returns what to say if it has found nothing wrong.
		run         func() string
		needsDevice bool
	}{
		{"state", e.checkState, false}, {"configuration", e.checkConfiguration, false}, {"partitions", e.checkPartitions, false}, {"keys", e.checkKeys, false},
		{"data", e.checkData, false}, {"kernel", e.checkKernel, true}, {"watchdog", e.checkWatchdog, true}, {"contract", e.checkContract, true},
	} {
		before := len(e.findings)
		e.area = check.area
		if check.needsDevice && !d.IsRunning() {
			e.add("skipped", "", "only the running device can tell")
			continue
		}
		summary := check.run()
		e.addObstacles()
		if len(e.findings) == before {
			e.add("ok", "", "%s", summary)
		}
	}
	e.checkUpdates()
	e.area = "slots"
	if verify || !d.IsRunning() {
		e.verifySlots(ctx)
	} else {
		e.add("skipped", "", "--verify reads them whole")
	}
	return e.findings
}

// addObstacles makes a fault of each obstacle in the current area.
func (e *examination) addObstacles() {
	for _, o := range e.obstacles {
		if o.Area == e.area {
			e.fault(o.Remedy, "%s", o.Problem)
		}
	}
}

func (e *examination) checkState() string {
	status.Components(e.Device) // That may show wear, which comes with the state's warnings.
	state, warnings, err := e.Load()
	e.state = state
	if err != nil {
		remedy := "correct the configuration as that says, and build the initramfs again"
		if errors.Is(err, bootenv.ErrNoState) {
			remedy = "reboot"
		}
		e.fault(remedy, "nothing can be installed or confirmed: %v", err)
		return ""
	}
	e.obstacles = e.Obstacles(state)
	for _, warning := range warnings {
		problem, remedy, found := strings.Cut(warning, "; ")
		if at := strings.LastIndex(warning, ": "); !found && at >= 0 {
			problem, remedy = warning[:at], warning[at+2:]
		}
		e.warn(remedy, "%s", problem)
	}
	if spare, booted := state.Slot(state.Active.Other()), state.Slot(state.Active); state.Pending == "" && spare.Version == state.Newest() && spare.Version != booted.Version {
		e.warn("run `twinctl mark-bad other`", "the other slot holds %s, so the agent installs nothing up to that version", spare.Version)
	}
	return fmt.Sprintf("every copy is valid, at generation %d", state.Generation)
}

func (e *examination) checkConfiguration() string {
	if e.ConfigErr != nil {
		e.fault("correct it in the next image; this one cannot be confirmed", "this image's configuration is not used: %v", e.ConfigErr)
	}
	for _, ignored := range e.Config.Ignored {
		e.warn("correct it in the next image", "%s", ignored)
	}
	for _, name := range slices.Sorted(maps.Keys(e.Config.Handlers)) {
		if err := command.Check(strings.Fields(e.Config.Handlers[name].Command)[0]); err != nil && e.Root != "" {
			e.fault("put that program into the next image, or correct handlers."+name, "%v", err)
		}
	}
	for _, name := range []string{"before_confirm", "before_reset"} {
		if err := e.CheckHook(name); err != nil {
			e.fault("put that program into the next image, or correct the hook", "%v", err)
		}
	}
	if e.IsRunning() && e.Config.Fallback.Boots > 0 && !slices.Contains(e.Boot.Features, bootinfo.Fallback) {
		e.warn("build the initramfs again", "fallback.boots has no effect with this device's initramfs")
	}
	health, deadline := e.Config.Health, e.Config.ConfirmDeadline.Duration
	switch {
	case deadline == 0:
		e.warn("set confirm_deadline", "a trial that hangs in user space is never rebooted")
	case health.Timeout.Duration+health.Settle.Duration > deadline && len(health.Checks)+len(health.Units) > 0:
		e.warn("raise confirm_deadline", "confirm_deadline is shorter than health.timeout and health.settle together")
	}
	return "contract " + e.Baked.Contract + ", kernel " + e.Baked.Kernel
}

func (e *examination) checkKeys() string {
	booted := e.Booted(e.state)
	if !booted.Valid() {
		e.add("skipped", "", "they depend on the state")
		return ""
	}
	if e.Baked.Keys.IsEmpty() {
		e.add("skipped", "", "give the device's twinboot.toml with --config")
		return ""
	}
	names := e.AllTrustedKeys(e.state)
	if err := e.CheckForeignFiles(booted); err != nil {
		e.fault("correct it in the next image; this one cannot be confirmed", "%v", err)
	}
	t := e.ReadTrailer(booted)
	if head, _ := t.Manifest(); head != nil && !t.IsForeign() && !head.NamesKeys() && !slices.ContainsFunc(head.Signers, names.Has) {
		e.warn("make sure that you hold one of "+names.String(), "the booted image is signed by %s, which is not trusted", keys.Set(head.Signers))
	}
	return "trusts " + names.String()
}
