package bench

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/format/modplan"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

const (
	// tracing has the kernel note each system call, each change of task, each file that is opened and each type that is mounted.
	tracing = `trace_buf_size=16M trace_event=raw_syscalls,sched_switch,sched_process_exec ` +
		`kprobe_event=p:opens,do_sys_openat2,it=+0(%si):ustring;p:mounts,path_mount,it=+0(%dx):string`
	// showTrace prints the time, the task, the event and its subject, from the start of /init to that of the root's init.
	showTrace = `cd /sys/kernel && mount -t tracefs none tracing && echo 0 >tracing/tracing_on && echo noirq-info >tracing/trace_options && ` +
		`sed -n '/filename=.init /,${ s/^.*-\([0-9]*\) *\[000\] *\([0-9.]*\): \([a-z_]*\): ` +
		`\(NR \([-0-9]*\)\|.*next_pid=\([0-9]*\)\|.* it="\([^"]*\)\|\).*/\2 \1 \3 \5\6\7/p; /opens .proc.uptime/q }' tracing/trace`
)

// callKinds sorts the system calls of amd64, by their numbers.
var callKinds = map[string]string{
	"313": "Loading modules", "175": "Loading modules", "165": "Moving and binding mounts",
	"74": "Syncing", "75": "Syncing", "162": "Syncing", "306": "Syncing",
}

// A ledger adds up the milliseconds in a trace. Under -icount, each is a million instructions.
type ledger struct {
	spent map[string]float64
	// doing has each task's kind of work. That of the program's own code is "", and goes to phase.
	doing   map[string]string
	phase   string
	running string
}

func (t *ledger) note(event, subject string) {
	switch event {
	case "sys_enter":
		t.doing[t.running] = callKinds[subject]
	case "sys_exit":
		t.doing[t.running] = ""
	case "sched_switch":
		t.running = subject
	case "mounts":
		t.phase = "All else"
		if subject != "" {
			t.doing[t.running] = "Mounting " + subject
		}
	case "opens":
		switch {
		case subject == config.Path:
			t.phase = "Reading the configuration"
		case subject == modplan.Path:
			t.phase = "Reading the list of modules"
		case t.phase != "Starting the program" && !strings.HasSuffix(subject, ".ko"):
			t.phase = "All else"
		}
	}
}

func account(trace string) map[string]float64 {
	t := ledger{map[string]float64{}, map[string]string{"0": "Idle", "1": ""}, "Starting the program", "1"}
	last, programs := 0.0, 0
	for line := range strings.Lines(trace) {
		fields := append(strings.Fields(line), "", "", "", "")
		now, err := strconv.ParseFloat(fields[0], 64)
		if err != nil {
			continue
		}
		if kind, isProgram := t.doing[t.running]; last > 0 && isProgram {
			t.spent[cmp.Or(kind, t.phase)] += (now - last) * 1000
		} else if last > 0 {
			t.spent["The kernel's threads"] += (now - last) * 1000
		}
		last, t.running = now, fields[1]
		t.note(fields[2], fields[3])
		// The second program of process 1 is the root's init.
		if fields[2] == "sched_process_exec" && t.running == "1" {
			programs++
		}
		if programs == 2 {
			break
		}
	}
	delete(t.spent, "Idle")
	return t.spent
}

// BenchmarkBootInstructions counts, so that a gain shows which is smaller than the noise of a clock.
// It goes by the clock too, since an emulator takes longer over code that runs only once.
func BenchmarkBootInstructions(b *testing.B) {
	d := rig.NewDevice(b, rig.AMD64, rig.Setup{
		Direct: true, Config: "filesystems = [\"ext4\"]\n", Factory: []rig.Tweak{rig.Put("/stopwatch", stopwatch)},
		Cmdline: "root=/dev/vda3 rootfstype=ext4 ro init=/stopwatch " + tracing,
	})
	d.Boot()
	d.Shutdown()
	count := func(archive []byte) (spent map[string]float64, total float64) {
		testkit.WriteFile(b, d.Path("initramfs"), archive)
		d.Boot()
		defer d.Shutdown()
		spent = account(d.Run("mount -t sysfs none /sys 2>/dev/null; " + showTrace))
		for _, millions := range spent {
			total += millions
		}
		return spent, total
	}
	own, peer := testkit.ReadFile(b, d.Path("initramfs")), testkit.ReadFile(b, filepath.Join(peerArchives(b, d.Kernel.Release), "tiny-initramfs"))
	compare := func(unit string) {
		ours, ourTotal := count(own)
		theirs, theirTotal := count(peer)
		fmt.Printf("\n| %s | twinboot | tiny-initramfs |\n|---|--:|--:|\n", unit)
		for _, kind := range slices.Sorted(maps.Keys(ours)) {
			fmt.Printf("| %s | %.1f | %.1f |\n", kind, ours[kind], theirs[kind])
		}
		fmt.Printf("| All | %.1f | %.1f |\n\n", ourTotal, theirTotal)
	}
	compare("Milliseconds")
	d.QEMU = append(d.QEMU, "-icount", "shift=0")
	compare("Millions of instructions")
}

// BenchmarkBootFromUBoot goes by the host's clock, and has no peer.
func BenchmarkBootFromUBoot(b *testing.B) {
	d := rig.NewDevice(b, rig.ARM64, rig.Setup{Cmdline: "init=/stopwatch", Factory: []rig.Tweak{rig.Put("/stopwatch", stopwatch)}})
	d.Boot()
	d.Shutdown()
	var loading, kernel, inInit []float64
	for range runs {
		d.PowerOn()
		d.Expect("U-Boot 20")
		start := time.Now()
		d.Expect("Starting kernel")
		loading = append(loading, time.Since(start).Seconds())
		d.Ready()
		uptime, err := strconv.ParseFloat(d.Run("echo $uptime"), 64)
		testkit.Check(b, err)
		own := secondsInInit(b, d)
		kernel, inInit = append(kernel, uptime-own), append(inInit, own)
		d.Shutdown()
	}
	fmt.Printf("\n| From U-Boot's start, on arm64 | Seconds |\n|---|--:|\n| U-Boot, with loading the kernel and the archive | %.2f |\n", median(loading))
	fmt.Printf("| The kernel, with unpacking the archive | %.2f |\n| From `/init` to the root's init | %.2f |\n\n", median(kernel), median(inInit))
}
