package initramfs

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/devmapper"
	"github.com/twinboot/twinboot/internal/envpart"
)

const (
	// guardName starts with @, which asks systemd not to kill it at shutdown.
	guardName = "@twinboot-guard"
	// shutdownGrace is how long the system gets to reboot in order.
	shutdownGrace = 15 * time.Second
)

// The guard's open files. It has no others, because the root that it started in is gone.
const (
	guardLog = 3 + iota
	guardEnv
	guardWatchdog
	guardMapper
	guardData
	guardFiles
)

// A guard is the process that init leaves behind for a trial, a verified root, or
// a watchdog that cannot be stopped. It is init's own program, and needs nothing
// of the root that it watches.
type guard struct {
	Slot                     bootenv.Slot
	Trial                    bool
	Deadline                 time.Duration
	Watchdog, Verity, Loader bool
	Marker                   bool

	supervisor *supervisor
	env        *envpart.Env
	log        *os.File
}

// leaveGuard settles who has the watchdog, and starts the guard if one is needed.
func (b *boot) leaveGuard(s *slot) {
	g := guard{Slot: s.name, Trial: s.name == b.state.Pending, Deadline: b.conf.ConfirmDeadline.Duration, Verity: s.mapping != nil, Loader: b.env.Loader}
	b.armWatchdog()
	switch {
	case b.conf.WatchdogHandover:
		b.supervisor.handOver()
	case g.Trial:
		g.Watchdog = b.supervisor.withWatchdog(feed)
	default:
		g.Watchdog = b.supervisor.disarm()
	}
	if !g.Watchdog && !g.Verity && (!g.Trial || g.Deadline == 0) {
		return
	}
	if err := b.startGuard(g, s); err != nil {
		b.note("nothing guards this boot: %v", err)
		b.supervisor.disarm()
	}
}

func (b *boot) startGuard(g guard, s *slot) error {
	files := make([]*os.File, guardFiles)
	// Left closed, the numbers would be taken by the Go runtime's own files.
	for i := range files {
		files[i] = os.Stderr
	}
	files[guardEnv] = b.envFile
	if log, err := os.OpenFile("/dev/kmsg", os.O_WRONLY, 0); err == nil {
		files[guardLog] = log
	}
	b.supervisor.withWatchdog(func(watchdog *os.File) *os.File {
		files[guardWatchdog] = watchdog
		return watchdog
	})
	if g.Verity {
		files[guardMapper] = s.mapping.Control
		if data, err := os.Open(dataMount); err == nil {
			files[guardData], g.Marker = data, true
		}
	}
	orders, err := json.Marshal(g)
	if err != nil {
		return err
	}
	process, err := os.StartProcess("/init", []string{guardName, string(orders)}, &os.ProcAttr{
		Files: files, Env: []string{"GOMAXPROCS=1", "GOGC=25"}, Sys: &syscall.SysProcAttr{Setsid: true},
	})
	if err == nil {
		_ = os.WriteFile(fmt.Sprintf("/proc/%d/oom_score_adj", process.Pid), []byte("-1000"), 0)
	}
	return err
}

// runGuard is the guard's main function.
func runGuard(orders string) error {
	signal.Ignore(syscall.SIGTERM, syscall.SIGHUP, syscall.SIGINT, syscall.SIGPIPE)
	g := &guard{log: os.NewFile(guardLog, "kmsg")}
	file, err := blockdev.FromFile(os.NewFile(guardEnv, "the state partition"))
	if err := errors.Join(err, json.Unmarshal([]byte(orders), g)); err != nil {
		return err
	}
	g.env = envpart.New(file)
	g.env.Loader, g.env.Program = g.Loader, "guard"
	var watchdog *os.File
	if g.Watchdog {
		watchdog = os.NewFile(guardWatchdog, "watchdog")
	}
	g.supervisor = supervise(watchdog)
	mapping := devmapper.Device{Control: os.NewFile(guardMapper, "mapper"), Name: mappingName}

	for start := time.Now(); g.Trial || g.Verity || g.Watchdog; time.Sleep(time.Second) {
		g.supervisor.allow(0)
		if g.Trial {
			g.watchTrial(time.Since(start))
		}
		if g.Verity && isCorrupt(&mapping) {
			g.reportCorruption()
		}
		if g.Marker && time.Since(start) > settledAfter {
			g.Marker = false
			_ = unix.Unlinkat(guardData, startsFile, 0)
			_ = unix.Close(guardData)
		}
	}
	return nil
}

func (g *guard) logf(level int, format string, args ...any) {
	_, _ = fmt.Fprintf(g.log, "<%d>%s", level, logLine(format, args...))
}

func (g *guard) watchTrial(age time.Duration) {
	state, _, err := g.env.Load()
	switch {
	case err == nil && state.Status(g.Slot) == bootenv.Good && state.Active == g.Slot:
		g.Trial, g.Watchdog = false, g.supervisor.disarm()
		g.logf(levelNotice, "slot %s is confirmed", g.Slot)
	case g.Deadline > 0 && age >= g.Deadline:
		cause := bootenv.Cause{Code: "deadline", Reason: fmt.Sprintf("it was not confirmed within %v", g.Deadline)}
		g.logf(levelError, "slot %s: %s: rebooting", g.Slot, cause.Reason)
		_, _ = g.env.Update(func(s bootenv.State) (bootenv.State, error) {
			if s.Pending != g.Slot {
				return s, nil // It has a better reason already.
			}
			return s.Record(g.Slot, cause), nil
		})
		g.restart()
	}
}

// reportCorruption reboots only once the state says so, so that it cannot loop.
func (g *guard) reportCorruption() {
	g.Verity = false
	leave, err := condemn(g.env, g.Slot, "dm-verity found a block that differs from the signed image")
	switch {
	case err != nil:
		g.logf(levelError, "slot %s is corrupt, and runs on because that cannot be recorded: %v", g.Slot, err)
	case !leave:
		g.logf(levelError, "slot %s is corrupt, and runs on because no confirmed slot can take its place", g.Slot)
	default:
		g.logf(levelError, "slot %s is corrupt: rebooting", g.Slot)
		g.restart()
	}
}

// restart asks as Ctrl-Alt-Del does, which systemd, BusyBox and sysvinit all understand, and then insists.
func (g *guard) restart() {
	_ = unix.Kill(1, unix.SIGINT)
	time.Sleep(shutdownGrace)
	g.supervisor.reboot()
}
