package qemu

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
)

// SpareSocket is the value of -smp for an emulated PC: one processor, and room for a second. Without that room QEMU
// leaves out the guest's memory barriers, so a virtio disk now and then loses an interrupt, and never answers again.
const SpareSocket = "1,maxcpus=2"

var setsProcessors = regexp.MustCompile(`^--?smp$|(^|,)smp\.`)

// Machine is QEMU's generic machine for one architecture.
type Machine struct {
	Program string
	// Console is the kernel's name for the first serial port.
	Console string
	// HasKVM is true if the machine runs on this processor, and false if it is emulated.
	HasKVM bool

	model, cpu, debianPackage string
	// withKVM has the model's options for KVM.
	withKVM string
	// emulatedSMP is the value of -smp without KVM, if the default will not do.
	emulatedSMP string
	// firmware has the names that distributions give UEFI's code, each with its template for the variables.
	firmware        [][2]string
	firmwarePackage string
	flash           []string
}

var machines = map[string]Machine{
	"amd64": {
		// Roots for newer processors need more than QEMU's default. Five levels of page tables would only be slow.
		Program: "qemu-system-x86_64", model: "q35", cpu: "max,la57=off", Console: "ttyS0", debianPackage: "qemu-system-x86",
		emulatedSMP: SpareSocket, firmwarePackage: "ovmf", firmware: [][2]string{
			{"OVMF/OVMF_CODE_4M.fd", "OVMF/OVMF_VARS_4M.fd"},
			{"OVMF/OVMF_CODE.fd", "OVMF/OVMF_VARS.fd"},
			{"edk2/x64/OVMF_CODE.4m.fd", "edk2/x64/OVMF_VARS.4m.fd"},
			{"qemu/edk2-x86_64-code.fd", "qemu/edk2-i386-vars.fd"},
		},
	},
	"arm64": {
		Program: "qemu-system-aarch64", model: "virt", cpu: "cortex-a72", Console: "ttyAMA0", debianPackage: "qemu-system-arm",
		withKVM: ",gic-version=host", firmwarePackage: "qemu-efi-aarch64", firmware: [][2]string{
			{"AAVMF/AAVMF_CODE.fd", "AAVMF/AAVMF_VARS.fd"},
			{"qemu/edk2-aarch64-code.fd", "qemu/edk2-arm-vars.fd"},
		},
	},
	"arm": {
		Program: "qemu-system-arm", model: "virt,highmem=off", cpu: "cortex-a15", Console: "ttyAMA0", debianPackage: "qemu-system-arm",
	},
	"riscv64": {
		Program: "qemu-system-riscv64", model: "virt", cpu: "rv64", Console: "ttyS0", debianPackage: "qemu-system-misc",
		firmwarePackage: "qemu-efi-riscv64", firmware: [][2]string{
			{"qemu-efi-riscv64/RISCV_VIRT_CODE.fd", "qemu-efi-riscv64/RISCV_VIRT_VARS.fd"},
			{"qemu/edk2-riscv-code.fd", "qemu/edk2-riscv-vars.fd"},
		},
	},
}

// For returns the machine for a GOARCH. If a part is missing, the error names the package to install.
func For(arch string, withUEFI bool) (Machine, error) {
	m, isKnown := machines[arch]
	if !isKnown {
		return m, fmt.Errorf("QEMU has no machine for %q", arch)
	}
	program, err := exec.LookPath(m.Program)
	if err != nil {
		return m, fmt.Errorf("%s is not installed: install the package %s", m.Program, m.debianPackage)
	}
	m.HasKVM = arch == runtime.GOARCH && os.Getenv("TWINBOOT_KVM") != "no" && hasKVM()
	if withUEFI {
		err = m.findFirmware(filepath.Join(program, "../../share"))
	}
	return m, err
}

func hasKVM() bool {
	device, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0)
	return err == nil && device.Close() == nil
}

// findFirmware looks where shared data usually is, and beside QEMU's own.
func (m *Machine) findFirmware(qemuShare string) error {
	dirs := filepath.SplitList(os.Getenv("XDG_DATA_DIRS"))
	if len(dirs) == 0 {
		dirs = []string{"/usr/local/share", "/usr/share"}
	}
	for _, dir := range append(dirs, qemuShare) {
		for _, names := range m.firmware {
			code, variables := filepath.Join(dir, names[0]), filepath.Join(dir, names[1])
			if _, err := os.Stat(code); err == nil {
				// Each boot gets fresh variables, since twinboot must need none.
				m.flash = []string{
					"-drive", "if=pflash,format=raw,readonly=on,file=" + Escape(code),
					"-drive", "if=pflash,format=raw,snapshot=on,file=" + Escape(variables),
				}
				return nil
			}
		}
	}
	return fmt.Errorf("there is no UEFI firmware for %s: install the package %s", m.Program, m.firmwarePackage)
}

// Escape makes a path safe as the value of one of QEMU's options.
func Escape(path string) string { return strings.ReplaceAll(path, ",", ",,") }

// Command starts the machine with no devices but a serial port and those in args. It ends at a reboot.
func (m Machine) Command(args ...string) *exec.Cmd {
	model, accelerator, cpu := m.model, "tcg", m.cpu
	if m.HasKVM {
		model, accelerator, cpu = m.model+m.withKVM, "kvm", "host"
	}
	// QEMU would merge a user's own count with this one, and refuse more than two processors.
	if !m.HasKVM && m.emulatedSMP != "" && !slices.ContainsFunc(args, setsProcessors.MatchString) {
		args = append([]string{"-smp", m.emulatedSMP}, args...)
	}
	return exec.Command(m.Program, slices.Concat([]string{
		"-nodefaults", "-M", model, "-accel", accelerator, "-cpu", cpu, "-m", "2G", "-no-reboot",
		"-display", "none", "-chardev", "stdio,id=console,signal=off", "-serial", "chardev:console",
	}, m.flash, args)...)
}

// String describes the machine for a report.
func (m Machine) String() string {
	model, _, _ := strings.Cut(m.model, ",")
	description := m.Program + " " + model
	if m.flash != nil {
		description += " with UEFI"
	}
	if m.HasKVM {
		return description + ", on KVM"
	}
	return description + ", without KVM"
}
