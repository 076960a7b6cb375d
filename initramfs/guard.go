package initramfs

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/envpart"
	"github.com/twinboot/twinboot/internal/storage/devmapper"
)

const (
	// guardName starts with @, which asks systemd not to kill it at shutdown.
	guardName = "@twinboot-guard"
	// shutdownGrace is how long the system gets to reboot in order.
	shutdownGrace = 15 * time.Second
)

// The guard's open files. The root that it started in is gone, so it reaches others only from its working directory, /dev.
const (
	guardLog = 3 + iota
	guardWatchdog
	guardMapper
	guardData
	guardFiles
)

// A guard is the process that init leaves behind for a trial, a boot that must settle, a verified root, or
// a watchdog that cannot be stopped. It is init's own program, and needs nothing
// of the root that it watches.
type guard struct {
	Slot     bootenv.Slot
	Trial    bool
	Deadline time.Duration
	// Settle is 0 unless this boot has been counted.
	Settle                   time.Duration
	Watchdog, Verity, Marker bool
	// Mappings names the devices of dm-verity.
	Mappings []string
	State    envpart.Running

	supervisor *supervisor
	log        *os.File
}

// leaveGuard settles who has the watchdog, and starts the guard if one is needed.
func (b *boot) leaveGuard(s *slot, mustSettle bool) {
	g := guard{Slot: s.Name, Trial: b.isTrial(s), Deadline: b.Config.ConfirmDeadline.Duration, Verity: s.mapping != nil, State: b.statePlace()}
	g.State.DevDir, g.State.Dir = ".", filepath.Base(bootinfo.SpareDir)
	g.Marker = b.countsShortBoots(s)
	if mustSettle {
		g.Settle = b.Config.Fallback.Settle.Duration
	}
	b.armWatchdog()
	b.info.Unguarded = !b.supervisor.withWatchdog(feed)
	switch {
	case b.Config.WatchdogHandover:
		b.supervisor.handOver()
	case g.Trial:
		g.Watchdog = b.supervisor.withWatchdog(feed)
	default:
		g.Watchdog = b.supervisor.disarm()
	}
	if !g.Watchdog && !g.Marker && !mustSettle && (!g.Trial || g.Deadline == 0) {
		return
	}
	if err := b.startGuard(g, s); err != nil {
		b.Note("nothing guards this boot: %v", err)
		b.supervisor.disarm()
		if mustSettle {
			b.chooser.Store(b.chooser.State.Settle(s.Name))
		}
	}
}

func (m *machine) startGuard(g guard, s *slot) error {
	files := make([]*os.File, guardFiles)
	// Left closed, the numbers would be taken by the Go runtime's own files.
	for i := range files {
		files[i] = os.Stderr
	}
	if log, err := os.OpenFile("/dev/kmsg", os.O_WRONLY, 0); err == nil {
		files[guardLog] = log
	}
	m.supervisor.withWatchdog(func(watchdog *os.File) *os.File {
		files[guardWatchdog] = watchdog
		return watchdog
	})
	if g.Verity {
		files[guardMapper] = s.mapping.Control
		for _, mapping := range s.mappings() {
			g.Mappings = append(g.Mappings, mapping.Name)
		}
	}
	if g.Marker {
		data, err := os.Open(dataMount)
		files[guardData], g.Marker = cmp.Or(data, os.Stderr), err == nil
	}
	orders, err := json.Marshal(g)
	if err != nil {
		return err
	}
	process, err := os.StartProcess("/init", []string{guardName, string(orders)}, &os.ProcAttr{
		Dir: "/dev", Files: files, Env: []string{"GOMAXPROCS=1", "GOGC=25"}, Sys: &syscall.SysProcAttr{Setsid: true},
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
	if err := json.Unmarshal([]byte(orders), g); err != nil {
		return err
	}
	var watchdog *os.File
	if g.Watchdog {
		watchdog = os.NewFile(guardWatchdog, "watchdog")
	}
	g.supervisor = supervise(watchdog)
	mapper := os.NewFile(guardMapper, "mapper")

	for start := time.Now(); g.Trial || g.Verity || g.Marker || g.Watchdog || g.Settle > 0; time.Sleep(time.Second) {
		g.supervisor.allow(0)
		if g.Trial {
			g.watchTrial(time.Since(start))
		}
		if g.Verity && slices.ContainsFunc(g.Mappings, func(name string) bool { return isCorrupt(&devmapper.Device{Control: mapper, Name: name}) }) {
			g.reportCorruption()
		}
		if g.Settle > 0 && time.Since(start) >= g.Settle {
			g.settle()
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

// withState holds nothing open for longer than it must, or the system could not unmount it.
func (g *guard) withState(flags int, use func(*envpart.Env) error) error {
	env, err := g.State.Open(flags)
	if err != nil {
		return err
	}
	defer env.Close()
	env.Program = "guard"
	return use(env)
}

func (g *guard) watchTrial(age time.Duration) {
	var state bootenv.State
	err := g.withState(os.O_RDONLY, func(env *envpart.Env) (err error) {
		state, _, err = env.Load()
		return err
	})
	switch {
	case err == nil && state.Status(g.Slot) == bootenv.Good && state.Active == g.Slot:
		g.Trial, g.Watchdog = false, g.supervisor.disarm()
		g.logf(levelNotice, "slot %s is confirmed", g.Slot)
	case g.Deadline > 0 && age >= g.Deadline:
		cause := bootenv.Cause{Code: "deadline", Reason: fmt.Sprintf("it was not confirmed within %v", g.Deadline)}
		g.logf(levelError, "slot %s: %s: rebooting", g.Slot, cause.Reason)
		_ = g.withState(os.O_RDWR, func(env *envpart.Env) error {
			_, err := env.Update(func(s bootenv.State) (bootenv.State, error) {
				if s.Pending != g.Slot {
					return s, nil // It has a better reason already.
				}
				return s.Record(g.Slot, cause), nil
			})
			return err
		})
		g.restart()
	}
}

// settle tries again, ever later, until the state has taken it.
func (g *guard) settle() {
	err := g.withState(os.O_RDWR, func(env *envpart.Env) error {
		_, err := env.Update(func(s bootenv.State) (bootenv.State, error) { return s.Settle(g.Slot), nil })
		return err
	})
	g.Settle *= 2
	if err == nil {
		g.Settle = 0
	}
}

// reportCorruption reboots only once the state says so, so that it cannot loop.
func (g *guard) reportCorruption() {
	g.Verity = false
	leave := false
	err := g.withState(os.O_RDWR, func(env *envpart.Env) (err error) {
		leave, err = condemn(env, g.Slot, "dm-verity found a block that differs from the signed image")
		return err
	})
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
