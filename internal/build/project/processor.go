package project

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/decompress"
	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/state/config"
)

// settleArch sets Arch from the root and the kernel, and refuses a pair that cannot run together.
func (s search) settleArch(kernel program.Kernel) error {
	name, content := inspect.SampleProgram(s.root)
	rootArch := program.ArchOf(bytes.NewReader(content))
	const supported = "twinboot runs only on little-endian amd64, arm64, arm and riscv64"
	switch {
	case kernel.Arch != "" && program.CheckArch(kernel.Arch) != nil:
		return fmt.Errorf("the kernel is for %s, and %s: use a kernel for one of those", kernel.Arch, supported)
	case rootArch == "":
	case kernel.Arch != "" && !program.KernelRuns(kernel.Arch, rootArch):
		return fmt.Errorf("the root's %s is for %s, which a kernel for %s cannot run: "+
			"use another root, or name another kernel with kernel_image in [build]", name, rootArch, kernel.Arch)
	case kernel.Arch != "" && kernel.Arch != rootArch:
		return s.takeWiderKernel(kernel, rootArch)
	case s.Arch != "":
	case program.CheckArch(rootArch) != nil:
		return fmt.Errorf("the root's %s is for %s, and %s: if the kernel is for one of those, set arch in [build]",
			name, rootArch, supported)
	default:
		s.Arch = rootArch
		s.Say("found that the root is for %s", s.Arch)
	}
	if s.Arch == "" {
		s.Arch = kernel.Arch
	}
	if s.Arch == "" {
		return fmt.Errorf("the root does not tell its architecture: set arch in [build] of %s", s.ConfigFile)
	}
	return nil
}

// takeWiderKernel has twinboot's programs follow a 64-bit kernel, since they start it and load its modules.
func (s search) takeWiderKernel(kernel program.Kernel, rootArch string) error {
	option := map[string]string{"arm64": "CONFIG_COMPAT", "amd64": "CONFIG_IA32_EMULATION"}[kernel.Arch]
	if inspect.ReadKernelConfigs(s.root).Of(kernel.Release).Without(option) != "" {
		return fmt.Errorf("the root has 32-bit programs, which this kernel cannot run: build the kernel with %s=y",
			option)
	}
	if s.Arch == "" || s.Arch == rootArch {
		s.Arch = kernel.Arch
	}
	s.Say("found that the root is for %s and the kernel for %s, which needs %s", rootArch, kernel.Arch, option)
	return nil
}

// CheckProcessor refuses programs that need more of an ARM processor than the root and the kernel show it to have.
// programs is the folder of the device's init and twinctl. Find must have run.
func (p *Project) CheckProcessor(root config.Files, programs string) error {
	if p.Arch != "arm" {
		return nil
	}
	_, sample := inspect.SampleProgram(root)
	known := program.ARMLevelOf(sample)
	known.Version = max(known.Version, p.kernelsARMVersion())
	for _, name := range []string{"init", "twinctl"} {
		content, _ := os.ReadFile(filepath.Join(programs, name))
		if needs := program.ARMLevelOf(content); !known.Runs(needs) {
			return fmt.Errorf("this system is built for %v, and twinboot's %s for %v: %s",
				known, name, needs, known.Remedy())
		}
	}
	return nil
}

// kernelsARMVersion asks a module, since a zImage does not tell.
func (p *Project) kernelsARMVersion() int {
	if p.ModulesDir == "" {
		return 0
	}
	table, _ := os.ReadFile(filepath.Join(p.ModulesDir, "modules.dep"))
	first, _, _ := strings.Cut(string(table), ":")
	packed, _ := os.ReadFile(filepath.Join(p.ModulesDir, first))
	reader, _, err := decompress.Reader(bytes.NewReader(packed))
	if err != nil {
		return 0
	}
	const largestModule = 64 << 20
	module, _ := io.ReadAll(io.LimitReader(reader, largestModule))
	return program.ARMVersionOfModule(module)
}
