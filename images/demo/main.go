// Command demo takes a device in QEMU through an update and a rollback.
package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/term"

	"github.com/twinboot/twinboot/internal/testing/rig"
)

const families = "allwinner, raspberrypi, uefi, uefi-secure or sealed"

var boards = map[string]rig.Board{
	" amd64": rig.AMD64, " arm64": rig.ARM64, " arm": rig.ARM, " riscv64": rig.RISCV64,
	"allwinner arm": rig.OrangePi, "raspberrypi arm64": rig.Pi3,
	"uefi amd64": rig.OVMF, "uefi arm64": rig.AAVMF, "uefi-secure amd64": rig.SecureOVMF, "sealed amd64": rig.SecureOVMF,
}

func main() {
	arch := flag.String("arch", "arm64", "the device's architecture: amd64, arm64, arm or riscv64")
	family := flag.String("board", "", "a board that boots from its image alone: "+families)
	shell := flag.Bool("shell", false, "skip the story, and open a shell on the device")
	flag.Parse()
	run := newSession()
	board, ok := boards[*family+" "+*arch]
	if !ok {
		run.Fatalf("no emulated board is %q for %s: BOARD may be %s, and ARCH amd64, arm64, arm or riscv64", *family, *arch, families)
	}

	step("Building a key, three signed releases, an initramfs and a disk for " + *arch)
	var setup rig.Setup
	identity := filepath.Join(run.TempDir(), "escrow.age")
	if *family == "sealed" {
		setup = sealedSetup(run, identity)
	}
	d := rig.NewDevice(run, board, setup)
	d.Release("1.1", rig.As("squashfs"))
	d.Release("1.2", rig.CrashingInit)
	if *shell {
		openShell(run, d)
	} else {
		tell(d)
		if *family == "sealed" {
			tellOfSealing(run, d, identity)
		}
		step("Every step went as described. `make demo-shell` lets you try it by hand")
	}
	run.end(0)
}

func tell(d *rig.Device) {
	step("Version 1.0 boots from slot A, and a user saves a file")
	d.PowerOn()
	watch(d, `U-Boot 20|BdsDxe: starting`, `twinboot: booting 1.0 from slot A \(confirmed\)`)
	d.Ready()
	run(d, "echo 'written under 1.0' >/home/note")
	d.WantStatus("booted=A A=good:1.0 B=empty:")

	step("The device installs the signed 1.1, reboots into slot B, and confirms it")
	run(d, "twinctl install /media/1.1.twb | tail -n 2")
	d.WantStatus("booted=A A=good:1.0 B=pending:1.1 tries=3")
	reboot(d, `twinboot: booting 1.1 from slot B \(on trial, tries left: 2\)`)
	run(d, "twinctl mark-good")
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")

	step("It installs 1.2, whose init crashes. Three tries are spent, with nobody's help")
	run(d, "twinctl install /media/1.2.twb | tail -n 2")
	const trial, crash = `twinboot: booting 1.2 from slot A \(on trial, tries left: `, `Kernel panic`
	reboot(d, trial+"2", crash, trial+"1", crash, trial+"0", crash,
		`twinboot: slot A \(1.2\) failed`, `twinboot: booting 1.1 from slot B \(confirmed\)`)

	step("Version 1.1 is back. It says what failed and why, and the file is still there")
	run(d, "twinctl status")
	d.WantStatus("booted=B A=bad:1.2 B=good:1.1")
	d.WantFailure("1.2", "tries-exhausted", "without being confirmed")
	run(d, "cat /home/note")
	d.Want("cat /home/note", "written under 1.0")
}

func openShell(run *session, d *rig.Device) {
	step("Booting version 1.0")
	d.Boot()
	step("Try `twinctl status`, `twinctl install /media/1.1.twb --reboot`, `twinctl mark-good`, and then 1.2.twb. Leave with `poweroff`")
	// In raw mode, Ctrl-C goes to the device.
	if saved, err := term.MakeRaw(int(os.Stdin.Fd())); err == nil {
		run.Cleanup(func() { _ = term.Restore(int(os.Stdin.Fd()), saved) })
	}
	d.Attach(os.Stdin, os.Stdout)
}

func step(text string) { fmt.Printf("\n== %s.\n", text) }

func watch(d *rig.Device, patterns ...string) {
	for _, pattern := range patterns {
		fmt.Println("   | " + d.Expect(pattern))
	}
}

func run(d *rig.Device, command string) {
	fmt.Println("   device# " + command)
	for line := range strings.Lines(d.Run(command)) {
		fmt.Println("   | " + strings.TrimSuffix(line, "\n"))
	}
}

func reboot(d *rig.Device, patterns ...string) {
	fmt.Println("   device# reboot")
	d.Send("reboot")
	watch(d, patterns...)
	d.Ready()
}
