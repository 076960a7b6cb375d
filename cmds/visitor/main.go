// Command visitor does for `twinboot test` what a person would do at a shell of the device.
// The test adds it to the initramfs of its own copy of a disk. No bundle and no disk that ships has it.
package main

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const stayingName = "twinboot-visitor"

func main() {
	switch {
	case os.Getpid() == 1:
		handOver()
	case os.Args[0] == stayingName && os.Getppid() == 1:
		signal.Ignore(syscall.SIGHUP, syscall.SIGINT)
		enterRoot()
		serve(findMailbox())
	case filepath.Base(os.Args[0]) == helperName && len(os.Args) == 2:
		if err := standInForHelper(os.Args[1]); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	default:
		fmt.Fprintln(os.Stderr, "visitor: this program is started only by `twinboot test`, in an emulator")
		os.Exit(1)
	}
}

// handOver leaves a copy of this program behind, and makes the real init PID 1.
func handOver() {
	// The initramfs may have no /dev/null, and the Go runtime needs its three files open.
	reader, writer, _ := os.Pipe()
	_, err := os.StartProcess(os.Args[0], []string{stayingName}, &os.ProcAttr{
		Files: []*os.File{reader, writer, writer},
		Env:   []string{"GOMAXPROCS=1", "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"},
		Sys:   &syscall.SysProcAttr{Setsid: true},
	})
	if err == nil {
		err = unix.Exec("/init", append([]string{"/init"}, os.Args[1:]...), os.Environ())
	}
	fmt.Fprintln(os.Stderr, "visitor:", err)
}

// enterRoot waits for init to mount the device's root over the initramfs. "/.." leads to what is mounted over "/".
func enterRoot() {
	for ; ; time.Sleep(pollInterval) {
		var own, top unix.Stat_t
		isCovered := unix.Stat("/", &own) == nil && unix.Stat("/..", &top) == nil && own.Dev != top.Dev
		if isCovered && unix.Chroot("/..") == nil && os.Chdir("/") == nil {
			return
		}
	}
}
