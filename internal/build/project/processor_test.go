package project

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

type fakeRoot map[string][]byte

func (r fakeRoot) List(dir string) (names []string, _ error) {
	for name := range r {
		if path.Dir(name) == dir {
			names = append(names, path.Base(name))
		}
	}
	return names, nil
}

func (r fakeRoot) ReadFile(name string) ([]byte, error) {
	if r[name] == nil {
		return nil, fs.ErrNotExist
	}
	return r[name], nil
}

// elfFor makes a 32-bit ELF file whose only content is ARM's build attributes.
func elfFor(machine elf.Machine, order binary.ByteOrder, tags string) []byte {
	const headerSize, sectionSize, start = 52, 40, 52 + 3*40
	const names = "\x00.ARM.attributes\x00"
	attributes := "A\x00\x00\x00\x00aeabi\x00\x01\x00\x00\x00\x00" + tags
	header := elf.Header32{
		Machine: uint16(machine), Version: 1, Shoff: headerSize, Shentsize: sectionSize, Shnum: 3, Shstrndx: 1,
	}
	copy(header.Ident[:], elf.ELFMAG+"\x01\x01\x01")
	if order == binary.BigEndian {
		header.Ident[elf.EI_DATA] = byte(elf.ELFDATA2MSB)
	}
	var out bytes.Buffer
	_ = binary.Write(&out, order, header)
	_ = binary.Write(&out, order, []elf.Section32{
		{},
		{Type: uint32(elf.SHT_STRTAB), Off: start, Size: uint32(len(names))},
		{Name: 1, Type: uint32(elf.SHT_LOPROC + 3), Off: start + uint32(len(names)), Size: uint32(len(attributes))},
	})
	return append(out.Bytes(), names+attributes...)
}

func TestProgramsMustRunOnTheSystemsProcessor(t *testing.T) {
	const v4, v5, v6, v7, vfp = "\x06\x02", "\x06\x04", "\x06\x06", "\x06\x0a", "\x0a\x02"
	for name, c := range map[string]struct{ root, kernel, goarm, want string }{
		"a Pi Zero":                     {v6 + vfp, "ARMv6", "7", "`make install GOARM=6`"},
		"a Pi Zero, after the remedy":   {v6 + vfp, "ARMv6", "6", ""},
		"the same root on a Pi 3":       {v6 + vfp, "ARMv7", "7", ""},
		"an i.MX6's kernel for v6 too":  {v7 + vfp, "ARMv6", "7", ""},
		"a root that does not tell":     {"", "ARMv6", "7", "GOARM=6`"},
		"nothing tells":                 {"", "", "7", ""},
		"ARMv5":                         {v5, "ARMv5", "6", "GOARM=5`"},
		"ARMv5, after the remedy":       {v5, "ARMv5", "5", ""},
		"ARMv7 without VFP":             {v7, "ARMv7", "7", "GOARM=7,softfloat`"},
		"without VFP, after the remedy": {v7, "ARMv7", "7,softfloat", ""},
		"ARMv4, which Go cannot run on": {v4, "ARMv4", "5", "at least ARMv5"},
		"a kernel that has no modules":  {v6 + vfp, "", "7", "GOARM=6`"},
	} {
		p, programs := &Project{}, t.TempDir()
		p.Arch = "arm"
		if c.kernel != "" {
			p.ModulesDir = t.TempDir()
			testkit.WriteFile(t, p.ModulesDir+"/modules.dep", "kernel/a.ko:\n")
			testkit.WriteFile(t, p.ModulesDir+"/kernel/a.ko", "vermagic=6.1.0 mod_unload "+c.kernel+" p2v8 \x00")
		}
		goProgram := fmt.Appendf(elfFor(elf.EM_ARM, binary.LittleEndian, ""), "\nbuild\tGOARM=%s\n", c.goarm)
		testkit.WriteFile(t, programs+"/init", goProgram)
		shell := elfFor(elf.EM_ARM, binary.LittleEndian, c.root)
		root := fakeRoot{"/sbin/init": []byte("#!/bin/sh\n"), "/bin/sh": shell}
		err := p.CheckProcessor(root, programs)
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestTheKernelMustRunTheRoot(t *testing.T) {
	le, be := binary.LittleEndian, binary.BigEndian
	arm := elfFor(elf.EM_ARM, le, "")
	for _, c := range []struct {
		init                         []byte
		kernel, arch, settings, want string
	}{
		{init: arm, kernel: "arm", want: "arch=arm."},
		{init: arm, kernel: "arm64", want: "arch=arm64."},
		{init: arm, kernel: "arm64", arch: "arm", settings: "CONFIG_COMPAT=y\n", want: "arch=arm64."},
		{init: arm, kernel: "arm64", settings: "CONFIG_COMPAT_BRK=y\n", want: "with CONFIG_COMPAT=y"},
		{init: elfFor(elf.EM_386, le, ""), kernel: "amd64", want: "arch=amd64."},
		{init: elfFor(elf.EM_386, le, ""), kernel: "EM_386", want: "the kernel is for EM_386"},
		{init: elfFor(elf.EM_AARCH64, le, ""), kernel: "arm", want: "a kernel for arm cannot run"},
		{init: elfFor(elf.EM_ARM, be, ""), kernel: "arm", want: "is for big-endian arm"},
		{init: elfFor(elf.EM_RISCV, le, ""), kernel: "riscv64", want: "is for riscv32"},
		{init: elfFor(elf.EM_MIPS, be, ""), want: "is for big-endian EM_MIPS"},
		{kernel: "big-endian arm64", want: "only on little-endian"},
		{kernel: "arm64", want: "arch=arm64."},
		{want: "does not tell its architecture"},
	} {
		p := &Project{Say: t.Logf}
		p.Arch = c.arch
		s := search{Project: p, root: fakeRoot{"/sbin/init": c.init, "/boot/config-6.1": []byte(c.settings)}}
		got := fmt.Sprint(s.settleArch(program.Kernel{Arch: c.kernel, Release: "6.1"}))
		if got == "<nil>" {
			got = "arch=" + p.Arch + "."
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
