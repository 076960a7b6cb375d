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

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// showTrace prints the time, the task, the event and its subject, from the start of /init to that of the root's init.
const showTrace = `mount -t tracefs none /sys/kernel/tracing; echo 0 >/sys/kernel/tracing/tracing_on; echo noirq-info >/sys/kernel/tracing/trace_options
sed -n '/filename=.init /,/filename=.stopwatch/{ s/^.*-\([0-9]*\) *\[000\] *\([0-9.]*\): \([a-z_]*\): \(NR \([-0-9]*\)\|.*next_pid=\([0-9]*\)\|\).*/\2 \1 \3 \5\6/p; /stopwatch/q }' /sys/kernel/tracing/trace`

// callKinds sorts the system calls of amd64, by their numbers.
var callKinds = map[string]string{
	"313": "Loading modules", "175": "Loading modules", "165": "Mounting", "166": "Mounting",
	"74": "Syncing", "75": "Syncing", "162": "Syncing", "306": "Syncing", "59": "Starting programs",
}

// account adds up the millions of instructions in a trace, in which a nanosecond is one instruction.
func account(trace string) map[string]float64 {
	spent, doing := map[string]float64{}, map[string]string{"0": "Idle", "1": "Starting programs"}
	running, last := "1", 0.0
	for line := range strings.Lines(trace) {
		fields := append(strings.Fields(line), "", "", "")
		now, err := strconv.ParseFloat(fields[0], 64)
		if err != nil {
			continue
		}
		if last > 0 {
			spent[cmp.Or(doing[running], "The kernel's threads")] += (now - last) * 1000
		}
		last, running = now, fields[1]
		switch fields[2] {
		case "sys_enter":
			doing[running] = cmp.Or(callKinds[fields[3]], "Other system calls")
		case "sys_exit":
			doing[running] = "The program, and its page faults"
		case "sched_switch":
			running = fields[3]
		}
	}
	return spent
}

// BenchmarkBootInstructions counts, so that a gain shows which is smaller than the noise of a clock.
func BenchmarkBootInstructions(b *testing.B) {
	d := rig.NewDevice(b, rig.AMD64, rig.Setup{
		Direct: true, Config: "filesystems = [\"ext4\"]\n", Factory: []rig.Tweak{rig.Put("/stopwatch", stopwatch)},
		Cmdline: "root=/dev/vda3 rootfstype=ext4 ro init=/stopwatch trace_buf_size=16M trace_event=raw_syscalls,sched_switch,sched_process_exec",
	})
	d.Boot()
	d.Shutdown()
	d.QEMU = append(d.QEMU, "-icount", "shift=0")
	count := func(archive []byte) (spent map[string]float64, total float64) {
		testkit.WriteFile(b, d.Path("initramfs"), archive)
		d.Boot()
		defer d.Shutdown()
		spent = account(d.Run("mount -t sysfs none /sys 2>/dev/null; " + strings.ReplaceAll(showTrace, "\n", "; ")))
		delete(spent, "Idle")
		for _, millions := range spent {
			total += millions
		}
		return spent, total
	}
	ours, ourTotal := count(testkit.ReadFile(b, d.Path("initramfs")))
	theirs, theirTotal := count(testkit.ReadFile(b, filepath.Join(peerArchives(b, d.Kernel.Release), "tiny-initramfs")))
	fmt.Printf("\n| Millions of instructions | twinboot | tiny-initramfs |\n|---|--:|--:|\n")
	for _, kind := range slices.Sorted(maps.Keys(ours)) {
		fmt.Printf("| %s | %.1f | %.1f |\n", kind, ours[kind], theirs[kind])
	}
	fmt.Printf("| All | %.1f | %.1f |\n\n", ourTotal, theirTotal)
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
