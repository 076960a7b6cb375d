package fitness

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/build/emulated"
	"github.com/twinboot/twinboot/internal/format/mailbox"
)

// InEmulator tests a release on copies of disks. options describes the device, but for Disk and InputSize.
// An error means that there was no test.
func InEmulator(ctx context.Context, release Release, arch string, options emulated.Options, say func(string, ...any)) (*Report, error) {
	info, err := os.Stat(release.Bundle)
	if err != nil {
		return nil, err
	}
	// A delta may be a little larger than the bundle.
	options.InputSize = 2 * info.Size()
	e := &emulator{arch: arch, options: options}
	defer e.close()
	r := &run{Release: release, device: e, say: say}

	// A first release starts with its own disk, and then updates to itself.
	factory := step{5, fmt.Sprintf("the factory's disk of %s boots healthy", release.Version), r.bootFactory}
	firstDisk, steps := release.Disk, append([]step{factory}, r.updateSteps(r.writeMarks)...)
	if release.PreviousDisk != "" {
		factory.run = func(ctx context.Context) (string, error) {
			if err := e.start(release.Disk); err != nil {
				return "", err
			}
			return r.bootFactory(ctx)
		}
		firstDisk, steps = release.PreviousDisk, append(r.updateSteps(r.readyPrevious), factory)
	}
	if err := e.start(firstDisk); err != nil {
		return nil, err
	}
	report := &Report{StandIns: e.StandIns()}
	say("testing %s on %s", release.Version, e.Machine())
	err = r.take(ctx, report, steps)
	e.close()
	report.Device = e.machine
	report.log = r.transcript.String() + e.consoles.String()
	return report, err
}

func (r *run) bootFactory(ctx context.Context) (string, error) {
	r.say("  booting")
	if err := r.awaitBoot(ctx, bootLimit); err != nil {
		return "", err
	}
	if err := r.awaitStartUp(ctx); err != nil {
		return "", r.withLastWords(err)
	}
	if err := r.giveIdentity(ctx); err != nil {
		return "", err
	}
	return r.checkHealth(ctx)
}

// readyPrevious says whose fault it is if the test does not even get to the new release.
func (r *run) readyPrevious(ctx context.Context) error {
	r.say("  booting %s", r.Previous)
	err := r.awaitBoot(ctx, bootLimit)
	if err == nil {
		err = r.awaitStartUp(ctx)
	}
	if err == nil {
		err = r.writeMarks(ctx)
	}
	if err != nil {
		return fmt.Errorf("the previous release, %s, does not run: %w", r.Previous, err)
	}
	return nil
}

// An emulator is a device that is given one disk after another.
type emulator struct {
	*emulated.Device
	arch    string
	options emulated.Options
	// machine describes the last device that has been closed.
	machine string
	// consoles has those of the devices that have been closed.
	consoles strings.Builder
	// started is when the device was switched on, and answered its count of boots at its last answer.
	started  time.Time
	answered int
}

func (e *emulator) start(disk string) (err error) {
	e.close()
	options := e.options
	options.Disk = disk
	if options.Dir, err = os.MkdirTemp(options.Dir, ""); err != nil {
		return err
	}
	device, err := emulated.New(e.arch, options)
	if err != nil {
		return err
	}
	e.Device, e.started, e.answered = device, time.Now(), 0
	e.PowerOn()
	return nil
}

func (e *emulator) close() {
	if e.Device == nil {
		return
	}
	e.Close()
	e.machine, e.options.AvoidsKVM = e.Machine().String(), !e.Machine().HasKVM
	fmt.Fprintf(&e.consoles, "\nThe console of %s:\n%s\n", e.Disk, e.Console.Since(0))
	_ = os.RemoveAll(e.Dir)
	e.Device = nil
}

func (e *emulator) ask(ctx context.Context, request mailbox.Request, input io.Reader) (mailbox.Reply, error) {
	reply, err := e.Ask(ctx, request, input, e.trouble)
	switch {
	case err == nil:
		e.answered = e.Boots()
	case errors.Is(err, emulated.ErrNoAnswer):
		err = errNoAnswer
	case errors.Is(err, emulated.ErrPoweredOff):
		err = fmt.Errorf("%w; the console ends with: %s", err, e.lastWords())
	}
	return reply, err
}

const standInRemedy = "if this kernel cannot run in QEMU, name one that can with --kernel and --modules-dir"

// trouble returns what the console shows of a boot that has failed, so that the test need not wait for its limit.
func (e *emulator) trouble() error {
	console := e.Console.Since(0)
	// A trial takes up to two starts of QEMU for each try.
	isLooping := e.Boots()-e.answered > 2*e.Config.Tries+4
	switch cause := fatalLines(console); {
	case strings.Contains(cause, "no boot disk"):
		return fmt.Errorf("%s; in QEMU the disk needs virtio_pci and virtio_blk: %s", cause, standInRemedy)
	case cause != "":
		return errors.New(cause)
	case !e.HasReachedInit() && (isLooping || time.Since(e.started) > e.stretch(45*time.Second)):
		return fmt.Errorf("the kernel has not reached twinboot's init: %s", standInRemedy)
	case isLooping:
		return fmt.Errorf("the device keeps restarting; the console ends with: %s", e.lastWords())
	}
	return nil
}

var (
	fatalLine       = regexp.MustCompile(`(Kernel panic - not syncing|twinboot: cannot boot).*\n`)
	controlSequence = regexp.MustCompile(`\x1b\[[0-9;?!=]*[a-zA-Z]|\x1b[\]P][^\x07\x1b\n]*(\x07|\x1b\\)|\x1b.`)
	// clutter matches the kernel's time stamps too.
	clutter = regexp.MustCompile(controlSequence.String() + `|\[ *\d+\.\d+\] `)
)

// fatalLines returns the line with which a boot has ended for good, after the lines that may say why, or "".
func fatalLines(console string) string {
	if !strings.Contains(console, "Kernel panic") && !strings.Contains(console, "cannot boot") {
		return ""
	}
	at := fatalLine.FindStringIndex(console)
	if at == nil {
		return ""
	}
	return lastLines(console[:at[1]])
}

func lastLines(console string) string {
	var lines []string
	for line := range strings.Lines(clutter.ReplaceAllString(console[max(0, len(console)-8192):], "")) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines[max(0, len(lines)-3):], " | ")
}

func (e *emulator) stretch(limit time.Duration) time.Duration {
	if e.Machine().HasKVM {
		return limit
	}
	return 4 * limit
}

func (e *emulator) lastWords() string   { return lastLines(e.Console.Since(0)) }
func (e *emulator) cutTrials(cuts bool) { e.CutTrials(cuts) }

// cutPower is never due, since cutTrials ends each trial's boot before its root can answer.
func (e *emulator) cutPower(context.Context) error {
	return errors.New("a trial has booted without init saying so on the console")
}
