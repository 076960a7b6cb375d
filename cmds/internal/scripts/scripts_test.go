// Package scripts runs the scripts in testdata against both commands.
package scripts

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/cmds/internal/twinboot"
	"github.com/twinboot/twinboot/cmds/internal/twinctl"
	installed "github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){
		"twinboot": func() { os.Exit(cli.Run(twinboot.Command())) },
		"twinctl":  func() { os.Exit(cli.Run(twinctl.Command())) },
	})
}

func TestScripts(t *testing.T) {
	root, err := filepath.Abs("../../..")
	testkit.Check(t, err)
	example := filepath.Join(t.TempDir(), "example")
	testkit.Run(t, "go", "build", "-o", example, root+"/update/client/example")
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("root", root)
			env.Setenv("vectors", root+"/images/bundle/testdata/vectors")
			env.Setenv("example", example)
			env.Values[daemons{}], env.Values[fleetKey{}] = map[string]func(){}, new(fleetServer)
			return nil
		},
		Condition: func(name string) (bool, error) { return name == "root" && os.Getuid() == 0, nil },
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": exits, "random": random, "flip": flip, "release": release, "device": device,
			"partition": partition, "trial": trial, "holds": holds, "same": same, "nginx": nginx, "sent": sent,
			"bootfiles": bootFiles, "at": at, "payloads": payloads, "contains": contains, "daemon": daemon, "await": await,
			"freeport": freePort, "manual": manual, "cut": cut, "boots": boots, "debian": func(ts *testscript.TestScript, _ bool, args []string) { debian(t, ts, args) }, "fleet": fleet,
		},
	})
}

func number(ts *testscript.TestScript, text string) int {
	n, err := strconv.ParseInt(text, 0, 64)
	ts.Check(err)
	return int(n)
}

func read(ts *testscript.TestScript, name string) []byte { return []byte(ts.ReadFile(name)) }

func write(ts *testscript.TestScript, name string, content []byte) {
	ts.Check(os.WriteFile(ts.MkAbs(name), content, 0o644))
}

func must(ts *testscript.TestScript, format string, args ...any) {
	words := strings.Fields(fmt.Sprintf(format, args...))
	ts.Check(ts.Exec(words[0], words[1:]...))
}

// exits CODE COMMAND...: the command must fail with that code, and one line of explanation.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	var exit *exec.ExitError
	if err := ts.Exec(args[1], args[2:]...); !errors.As(err, &exit) || exit.ExitCode() != number(ts, args[0]) {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
	if lines := strings.Count(ts.ReadFile("stderr"), "\n"); lines != 1 {
		ts.Fatalf("%d lines of error", lines)
	}
}

// random FILE SEED BYTES
func random(ts *testscript.TestScript, _ bool, args []string) {
	write(ts, args[0], testkit.Random(byte(number(ts, args[1])), number(ts, args[2])))
}

// flip FROM TO OFFSET: copy a file with one bit changed. A negative offset counts from the end.
func flip(ts *testscript.TestScript, _ bool, args []string) {
	content := read(ts, args[0])
	content[(number(ts, args[2])+len(content))%len(content)] ^= 1
	write(ts, args[1], content)
}

// same A B: compare two files without printing them.
func same(ts *testscript.TestScript, negate bool, args []string) {
	if bytes.Equal(read(ts, args[0]), read(ts, args[1])) == negate {
		ts.Fatalf("%s and %s: want equal = %v", args[0], args[1], !negate)
	}
}

// release VERSION FLAG...: make VERSION.img, unless it exists, and VERSION.twb.
func release(ts *testscript.TestScript, _ bool, args []string) {
	if _, err := os.Stat(ts.MkAbs(args[0] + ".img")); err != nil {
		var seed byte
		for _, c := range []byte(args[0]) {
			seed = seed*31 + c
		}
		write(ts, args[0]+".img", testkit.Random(seed, 3<<20))
	}
	must(ts, "twinboot bundle --key release.key --compatible acme --version %s --rootfs %[1]s.img --out %[1]s.twb %s", args[0], strings.Join(args[1:], " "))
}

// device FLAG...: make a key, twinboot.toml, and disk.img with 1.0 in it.
func device(ts *testscript.TestScript, _ bool, args []string) {
	must(ts, "twinboot keygen --out release")
	extra, _ := os.ReadFile(ts.MkAbs("extra.toml"))
	write(ts, "twinboot.toml", append([]byte("compatible = \"acme\"\nkeys = [\"release.pub\"]\n"), extra...))
	bootFiles(ts, false, nil)
	release(ts, false, []string{"1.0"})
	must(ts, "twinboot image --config twinboot.toml --arch arm64 --bundle 1.0.twb --kernel kernel --initramfs initramfs --slot-size 4M --data-size 16M --out disk.img %s", strings.Join(args, " "))
	if strings.Contains(string(extra), "storage") {
		return
	}
	start, _ := locate(ts, "2")
	write(ts, "fw_env.config", fmt.Appendf(nil, "%s %#x 0x4000\n%[1]s %#[3]x 0x4000\n", ts.MkAbs("disk.img"), start, start+0x80000))
}

// bootfiles: make stand-ins for a kernel and an initramfs. $ctl is twinctl for disk.img.
func bootFiles(ts *testscript.TestScript, _ bool, _ []string) {
	kernel := testkit.Random(1, 100_000)
	copy(kernel[0x38:], "ARM\x64 Linux version 6.1.0-test (builder)")
	write(ts, "kernel", kernel)
	write(ts, "initramfs", testkit.Random(2, 50_000))
	write(ts, "ctl", []byte("#!/bin/sh\nexec twinctl --config twinboot.toml --disk disk.img \"$@\"\n"))
	ts.Check(os.Chmod(ts.MkAbs("ctl"), 0o755))
	ts.Setenv("ctl", ts.MkAbs("ctl"))
}

func locate(ts *testscript.TestScript, ref string) (start, size int64) {
	disk, err := blockdev.Open(ts.MkAbs("disk.img"), os.O_RDONLY)
	ts.Check(err)
	defer disk.Close()
	table, err := parttable.Read(disk, 0)
	ts.Check(err)
	for _, p := range table {
		if p.Is(ref) {
			return p.Start, p.Size
		}
	}
	ts.Fatalf("no partition %s", ref)
	return 0, 0
}

// partition REF FILE: copy a partition out of disk.img. Its offset goes to $start.
func partition(ts *testscript.TestScript, _ bool, args []string) {
	start, size := locate(ts, args[0])
	write(ts, args[1], read(ts, "disk.img")[start:start+size])
	ts.Setenv("start", fmt.Sprint(start))
}

// holds REF FILE: the partition must start with the file.
func holds(ts *testscript.TestScript, _ bool, args []string) {
	if start, _ := locate(ts, args[0]); !bytes.HasPrefix(read(ts, "disk.img")[start:], read(ts, args[1])) {
		ts.Fatalf("partition %s does not hold %s", args[0], args[1])
	}
}

// at OFFSET FILE: disk.img must have the file there.
func at(ts *testscript.TestScript, _ bool, args []string) {
	if !bytes.HasPrefix(read(ts, "disk.img")[number(ts, args[0]):], read(ts, args[1])) {
		ts.Fatalf("%s is not at %s", args[1], args[0])
	}
}

// trial SLOT: stand in for a device that boots the slot and confirms it.
func trial(ts *testscript.TestScript, _ bool, args []string) {
	must(ts, "fw_setenv -c fw_env.config twinboot_active %s twinboot_pending", args[0])
	must(ts, "%s mark-good", ts.Getenv("ctl"))
}

// boots COUNT [confirm|unhealthy]: take the boot state through init's choice so often, and then through what the agent would record.
func boots(ts *testscript.TestScript, _ bool, args []string) {
	d, err := installed.Open(installed.Options{Disk: ts.MkAbs("disk.img")})
	ts.Check(err)
	defer d.Close()
	for range number(ts, args[0]) {
		_, err := d.Env.Update(func(s bootenv.State) (bootenv.State, error) {
			slot, s := s.Choose()
			switch {
			case slices.Contains(args, "confirm"):
				return s.Confirm(slot)
			case slices.Contains(args, "unhealthy") && slot == s.Pending:
				return s.Record(slot, bootenv.Cause{Code: "health", Reason: "the pump stands still"}), nil
			}
			return s, nil
		})
		ts.Check(err)
	}
}

// debian SUITE PROGRAM: fetch that release's program, as ./PROGRAM-SUITE.
func debian(t *testing.T, ts *testscript.TestScript, args []string) {
	write(ts, args[1]+"-"+args[0], []byte("#!/bin/sh\nexec '"+rig.Program(t, args[0], args[1])+"' \"$@\"\n"))
	ts.Check(os.Chmod(ts.MkAbs(args[1]+"-"+args[0]), 0o755))
}

// payloads VERSION KEY=NAME:SOURCE...: make bundle.toml, and VERSION.twb from that.
func payloads(ts *testscript.TestScript, _ bool, args []string) {
	recipe := fmt.Appendf(nil, "compatible = \"acme\"\nversion = %q\n", args[0])
	for _, arg := range args[1:] {
		key, rest, _ := strings.Cut(arg, "=")
		name, source, _ := strings.Cut(rest, ":")
		recipe = fmt.Appendf(recipe, "[[payload]]\nsource = %q\n%s = %q\n", source, key, name)
	}
	write(ts, "bundle.toml", recipe)
	must(ts, "twinboot bundle --quick --key release.key --out %s.twb .", args[0])
}

// contains FILE PART: the first file must hold the second somewhere.
func contains(ts *testscript.TestScript, negate bool, args []string) {
	if part := read(ts, args[1]); len(part) == 0 || bytes.Contains(read(ts, args[0]), part) == negate {
		ts.Fatalf("%s and %s: want contained = %v", args[0], args[1], !negate)
	}
}

// manual PAGE FILE: write the commands of a page in docs as a script.
func manual(ts *testscript.TestScript, _ bool, args []string) {
	write(ts, args[1], []byte(testkit.ScriptOf(ts.ReadFile(ts.Getenv("root")+"/docs/"+args[0]))))
}

// freeport: put a port that nothing listens on into $port.
func freePort(ts *testscript.TestScript, _ bool, _ []string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	ts.Check(err)
	ts.Setenv("port", strconv.Itoa(listener.Addr().(*net.TCPAddr).Port))
	ts.Check(listener.Close())
}
