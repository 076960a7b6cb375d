// Package emulated boots a copy of a project's disk in QEMU, as its board would. It stands in for the
// board's bootloader, and so can give the kernel QEMU's console, and add the visitor to the initramfs.
package emulated

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/build/qemu"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/unlocking"
)

// Options describes a device.
type Options struct {
	// Disk is the image to copy, and Dir an empty folder for the copy.
	Disk, Dir string
	// ConfigFile is the project's file, and Config what it says.
	ConfigFile string
	Config     config.Config
	// Cmdline is the project's own part of the kernel's command line.
	Cmdline    string
	SectorSize int64
	HasUEFI    bool
	// StandIn, if set, is a kernel that runs in place of the disk's. StandInInitramfs, if set, goes with it.
	StandIn, StandInInitramfs string
	// StandInHelper is a program that keeps the key of an encrypted /data, where QEMU lacks the hardware for that.
	StandInHelper string
	// AvoidsKVM is true if KVM is known not to work.
	AvoidsKVM bool
	// Visitor, if set, is that program. Without it, Ask gets no answer.
	Visitor string
	// InputSize is that of the largest input that Ask will be given.
	InputSize int64
	// QEMU has further arguments.
	QEMU []string
}

// Device is a board that is switched on. Each of its boots takes a new QEMU.
type Device struct {
	Options
	Console qemu.Console
	// Off is closed once the device has stopped for good.
	Off chan struct{}

	arch    string
	loader  loader
	mailbox postbox
	// tpmDir is empty for a device that needs no TPM.
	tpmDir string

	mu      sync.Mutex
	machine qemu.Machine
	process *qemu.Process
	// boots counts the starts of QEMU, and bootStart is the console's offset at the latest.
	boots, bootStart int
	// entering is the slot whose own kernel the next QEMU is to start.
	entering bootenv.Slot
	// wasCut is true if this package has ended the latest QEMU.
	wasCut, cutsTrials, isClosed bool
	err                          error
}

// ErrPoweredOff is the Err of a device that has switched itself off.
var ErrPoweredOff = errors.New("the device has switched itself off")

// Supports fails for a kind of device that cannot be emulated.
func Supports(conf config.Config) error {
	if conf.UsesUBI() {
		return errors.New("QEMU has no raw flash like a board's: test on the board, with `twinboot test --device`")
	}
	return nil
}

// CheckStandIn fails for a file that is no kernel of an architecture.
func CheckStandIn(path, arch string) error {
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if kernel, _ := program.ParseKernel(content); kernel.Arch != arch {
		return fmt.Errorf("%s is no kernel for %s", path, arch)
	}
	return nil
}

// New copies the disk, and finds the machine. The device is still off.
func New(arch string, o Options) (*Device, error) {
	d := &Device{Options: o, arch: arch, Off: make(chan struct{})}
	d.Console.OnLine = d.hear
	var err error
	if d.machine, err = qemu.For(arch, o.HasUEFI); err != nil {
		return nil, err
	}
	d.machine.HasKVM = d.machine.HasKVM && !o.AvoidsKVM
	if o.Config.Data.Encrypt == unlocking.TPM && qemu.HasTPM(arch) {
		if err := qemu.CheckTPM(); err != nil {
			return nil, err
		}
		d.tpmDir = d.path("tpm")
	}
	if err := copyToCard(o.Disk, d.path(diskFile)); err != nil {
		return nil, err
	}
	if err := d.loadFactoryFiles(); err != nil {
		return nil, fmt.Errorf("%s: %w", o.Disk, err)
	}
	if o.Visitor != "" {
		err = d.mailbox.create(d.path(mailboxFile), o.InputSize)
	}
	return d, err
}

// The files in Dir.
const (
	diskFile      = "disk.img"
	mailboxFile   = "mailbox.img"
	kernelFile    = "kernel"
	initramfsFile = "initramfs"
)

func (d *Device) path(name string) string { return filepath.Join(d.Dir, name) }

// PowerOn may be called once. The caller must then call Close.
func (d *Device) PowerOn() {
	go func() {
		defer close(d.Off)
		var err error
		for err == nil {
			err = d.bootOnce()
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		d.err = err
	}()
}

// bootOnce returns nil if another boot is to follow.
func (d *Device) bootOnce() error {
	process, err := d.start()
	if err != nil {
		return err
	}
	select {
	case <-process.Exited:
	case <-time.After(kvmPatience):
	}
	d.giveUpIdleKVM()
	<-process.Exited
	d.mu.Lock()
	defer d.mu.Unlock()
	switch output := d.Console.Since(d.bootStart); {
	case d.wasCut:
		return nil
	case process.Err != nil:
		return fmt.Errorf("%s: %w: %s", d.machine.Program, process.Err, lastLines(output, 2))
	case strings.Contains(output, "reboot: Power down"):
		return ErrPoweredOff
	}
	return nil
}

// kvmPatience is how long a first boot on KVM may take to reach init.
const kvmPatience = 15 * time.Second

// giveUpIdleKVM is for a host whose /dev/kvm opens, and runs no guest, as inside some virtual machines.
func (d *Device) giveUpIdleKVM() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.machine.HasKVM && !d.HasReachedInit() {
		d.machine.HasKVM, d.wasCut = false, true
		d.process.Kill()
	}
}

// HasReachedInit reports whether twinboot's init has printed anything yet.
func (d *Device) HasReachedInit() bool { return strings.Contains(d.Console.Since(0), "twinboot: ") }

// Machine may lose its KVM during the first boot.
func (d *Device) Machine() qemu.Machine {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.machine
}

func (d *Device) start() (*qemu.Process, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.isClosed {
		return nil, os.ErrClosed
	}
	kernel, err := d.loadKernel(d.entering)
	if err == nil && d.Visitor != "" {
		err = d.mailbox.empty()
	}
	if err != nil {
		return nil, err
	}
	cmd := d.machine.Command(slices.Concat(d.hardware(), kernel, d.QEMU)...)
	d.boots, d.bootStart, d.entering, d.wasCut = d.boots+1, d.Console.Len(), "", false
	d.process, err = qemu.Start(cmd, &d.Console, d.tpmDir)
	return d.process, err
}

func (d *Device) hardware() []string {
	// The host does not crash with the guest, so flushing to the host's disk would prove nothing.
	drive := func(file string) string {
		return "if=none,format=raw,cache=unsafe,id=" + file + ",file=" + qemu.Escape(d.path(file))
	}
	sectors := fmt.Sprintf("logical_block_size=%[1]d,physical_block_size=%[1]d", d.SectorSize)
	args := []string{"-drive", drive(diskFile), "-device", "virtio-blk-pci,bootindex=1,drive=" + diskFile + "," + sectors}
	if d.Visitor != "" {
		args = append(args, "-drive", drive(mailboxFile), "-device", "virtio-blk-pci,drive="+mailboxFile)
	}
	args = append(args, "-device", "i6300esb", "-device", "virtio-rng-pci")
	if !slices.Contains(d.QEMU, "-nic") && !slices.Contains(d.QEMU, "-netdev") {
		// The system gets an address, and reaches nothing: a copy of a device must not talk to the fleet's servers.
		args = append(args, "-netdev", "user,id=net,restrict=on", "-device", "virtio-net-pci,netdev=net,romfile=")
	}
	return args
}

// These lines of init's are the same in every release.
var (
	enteringLine = regexp.MustCompile(`twinboot: entering the kernel of slot ([AB]) `)
	trialLine    = regexp.MustCompile(`twinboot: booting .* \(on trial`)
)

// hear acts on a line of the console at once, before the device has gone further.
func (d *Device) hear(line string) {
	entering, isTrial := enteringLine.FindStringSubmatch(line), trialLine.MatchString(line)
	if entering == nil && !isTrial {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if entering != nil {
		d.entering = bootenv.Slot(entering[1])
	}
	if entering != nil || d.cutsTrials {
		d.wasCut = true
		d.process.Kill()
	}
}

// CutTrials says whether the power fails whenever a trial's root is about to start.
func (d *Device) CutTrials(cuts bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cutsTrials = cuts
}

// Err says why the device is Off.
func (d *Device) Err() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.err
}

// Close cuts the power for good.
func (d *Device) Close() {
	d.mu.Lock()
	d.isClosed, d.wasCut = true, true
	if d.process != nil {
		d.process.Kill()
	}
	d.mu.Unlock()
	<-d.Off
	d.mailbox.close()
}

func lastLines(text string, count int) string {
	lines := strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
	return strings.Join(lines[max(0, len(lines)-count):], "; ")
}
