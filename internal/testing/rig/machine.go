package rig

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/build/qemu"
)

// patience only ends a test that is stuck. Nothing should come near it.
const patience = 3 * time.Minute

var (
	readyPattern  = regexp.MustCompile(readyMark + `\n`)
	exitPattern   = regexp.MustCompile(exitMark + `(\d+)\n`)
	rebootPattern = regexp.MustCompile(`(Restarting system|Kernel panic|resetting \.\.\.).*\n`)
	kernelLine    = regexp.MustCompile(`\[ *\d+\.\d+\] .*\n`)
)

// A machine is a running QEMU and its serial console.
type machine struct {
	process *qemu.Process
	console *qemu.Console
	// seen is how much of the console Expect has passed, and start how much is from before this QEMU.
	seen, start int
}

// Console returns all that was printed since PowerOn, less what could drive a terminal.
func (m *machine) Console() string { return strings.ReplaceAll(m.console.Since(0), "\x1b", "^[") }

// PowerOn starts the machine.
func (d *Device) PowerOn() {
	d.t.Helper()
	d.PowerOff()
	d.lastRun = ""
	if d.Board.isCard() {
		d.flashCard()
	} else {
		check(d.t, os.RemoveAll(d.Path("media.img")))
		makeExt4(d.t, d.Path("media"), d.Path("media.img"))
	}
	if d.Board.isFlash() {
		check(d.t, os.Truncate(d.Path("media.img"), cardSize))
	}
	d.Start(d.emulator())
}

func (d *Device) emulator() *exec.Cmd {
	args := slices.Concat([]string{"-m", strconv.Itoa(cmp.Or(d.MemoryMiB, 512))}, d.Board.qemu[1:], []string{
		"-nic", "none", "-display", "none", "-serial", "stdio", "-monitor", "unix:monitor,server,nowait",
	})
	switch {
	case d.Board.isCard():
		args = append(args, "-drive", "if=sd,"+d.Board.family.card+d.diskOptions())
	case d.Board.isFlash():
		args = append(args, "-drive", "if=mtd,index=1,"+d.diskOptions(), "-drive", "if=sd,"+d.Board.family.card+"format=raw,file=media.img")
	default:
		args = append(args, d.pciDisks()...)
	}
	switch f := d.Board.family; {
	case f != nil:
		args = append(args, f.args(d)...)
	case d.Direct:
		args = append(args, "-kernel", d.Kernel.Image, "-initrd", "initramfs", "-append", d.cmdline())
	case d.Board.Arch == "riscv64":
		// It runs behind QEMU's own OpenSBI.
		args = append(args, "-kernel", d.Firmware())
	default:
		args = append(args, "-bios", d.Firmware())
	}
	if d.startsAfresh() {
		args = append(args, "-no-reboot")
	}
	return exec.Command(d.Board.qemu[0], append(args, d.QEMU...)...)
}

func (d *Device) pciDisks() []string {
	args := []string{"-drive", "if=none,id=disk," + d.diskOptions(), "-drive", "if=none,id=media,format=raw,file=media.img,readonly=on"}
	if d.DiskDevice != "none" {
		args = append(args, "-device", cmp.Or(d.DiskDevice, "virtio-blk-pci")+",drive=disk,addr=0x10")
	}
	if len(d.Faults) > 0 {
		// Else a fault takes its neighbours' requests with it.
		args = append(args, "-global", "virtio-blk-device.request-merging=off")
	}
	return append(args, "-device", "virtio-blk-pci,drive=media,serial=media,addr=0x18")
}

func (d *Device) startsAfresh() bool {
	return d.ColdReboots || d.Board.family != nil && d.Board.family.startsAfresh
}

// restartIfDue starts a new QEMU for a board that has tried to reboot, and keeps the console.
func (d *Device) restartIfDue() (restarted bool) {
	if !d.startsAfresh() {
		return false
	}
	old := d.machine
	run := old.console.Since(old.start)
	if !rebootPattern.MatchString(run) {
		return false
	}
	d.PowerOff()
	d.lastRun = run
	d.start(d.emulator(), &machine{console: old.console, seen: old.seen, start: old.console.Len()})
	return true
}

// Start takes a QEMU with its serial console on standard input and output as the machine.
func (d *Device) Start(cmd *exec.Cmd) {
	d.t.Helper()
	d.start(cmd, &machine{console: new(qemu.Console)})
}

func (d *Device) start(cmd *exec.Cmd, m *machine) {
	d.t.Helper()
	cmd.Dir = d.Dir
	var tpmDir string
	if d.TPM != "" {
		tpmDir = d.Path(d.TPM)
	}
	var err error
	m.process, err = qemu.Start(cmd, m.console, tpmDir)
	check(d.t, err)
	d.machine = m
}

// Firmware is the path of the board's U-Boot.
func (d *Device) Firmware() string {
	return filepath.Join(AMD64.From(cmp.Or(d.Board.suite, d.LoaderSuite)).Packages(d.t, "u-boot-qemu"), "usr/lib/u-boot", d.Board.firmware)
}

func (d *Device) diskOptions() string {
	// The host does not crash with the guest, so flushing to its disk would prove nothing.
	const options = "cache=unsafe,"
	switch {
	case d.ReadOnly:
		return options + "format=raw,file=disk.img,readonly=on"
	case d.Faults != nil:
		return options + d.faultyDisk()
	case d.recording:
		// With that option, the guest's flushes would not be logged.
		return "driver=blklogwrites,file.filename=disk.img,log.driver=file,log.filename=writes.log,log-super-update-interval=1"
	}
	return options + "format=raw,file=disk.img"
}

// Monitor gives QEMU a command, such as one that plugs a device in, and returns the answer.
func (d *Device) Monitor(command string) string {
	d.t.Helper()
	reply, err := d.askMonitor(command)
	check(d.t, err)
	if strings.Contains(reply, "Error") {
		d.t.Fatalf("%s: %q", command, reply)
	}
	return reply
}

func (d *Device) askMonitor(command string) (reply string, _ error) {
	dir, err := os.Open(d.Dir)
	if err != nil {
		return "", err
	}
	defer dir.Close()
	// A socket's path must be short.
	monitor, err := net.Dial("unix", fmt.Sprintf("/proc/self/fd/%d/monitor", dir.Fd()))
	if err != nil {
		return "", err
	}
	defer monitor.Close()
	_, err = io.WriteString(monitor, command+"\n")
	err = errors.Join(err, monitor.SetDeadline(time.Now().Add(patience)))
	for buffer := make([]byte, 4096); err == nil && strings.Count(reply, "(qemu) ") < 2; {
		var n int
		n, err = monitor.Read(buffer)
		reply += string(buffer[:n])
	}
	return reply, err
}

// describeHang tells a guest that hangs in silence from an emulator that has failed.
func (d *Device) describeHang() string {
	registers, err := d.askMonitor("info registers")
	if err == nil {
		return registers
	}
	select {
	case <-d.process.Exited:
		return fmt.Sprintf("QEMU has ended when its monitor was asked: %v", cmp.Or(d.process.Err, err))
	case <-time.After(5 * time.Second):
		return fmt.Sprintf("QEMU's monitor does not answer: %v", err)
	}
}

// DeviceTree returns the one that QEMU makes for the board.
func (d *Device) DeviceTree() []byte {
	d.t.Helper()
	args := slices.Concat(d.Board.qemu[1:], []string{"-M", "dumpdtb=qemu.dtb", "-m", "512", "-nic", "none", "-display", "none"})
	if !d.Direct {
		// With firmware, the machine has other devices.
		args = append(args, "-bios", d.Firmware())
	}
	hostIn(d.t, d.Dir, d.Board.qemu[0], args...)
	return readFile(d.t, d.Path("qemu.dtb"))
}

// PowerOff cuts the power.
func (d *Device) PowerOff() {
	if d.machine == nil {
		return
	}
	select {
	case <-d.process.Exited:
	default:
		if d.Board.isFlash() {
			// QEMU saves the chip's pages in the background, in any order. This lets it finish those that the guest has written.
			d.Monitor("stop")
		}
	}
	d.process.Kill()
	<-d.process.Exited
}

// Shutdown has the system stop in order, and waits until it is off.
func (d *Device) Shutdown() {
	d.t.Helper()
	d.Send("poweroff")
	select {
	case <-d.process.Exited:
	case <-time.After(patience):
		d.t.Fatalf("the device did not power off")
	}
}

// Boot powers on, and waits for the system.
func (d *Device) Boot() {
	d.t.Helper()
	d.PowerOn()
	d.Ready()
}

// Reboot restarts the system, and waits for whichever comes up.
func (d *Device) Reboot() {
	d.t.Helper()
	d.Send("sync; reboot -f")
	d.Ready()
}
