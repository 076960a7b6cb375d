package rig

import (
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Ready waits until a system takes commands.
func (d *Device) Ready() {
	d.t.Helper()
	d.await(readyPattern, patience)
}

// Expect waits for the console to match a regular expression, and returns the line that did.
func (d *Device) Expect(pattern string) string {
	d.t.Helper()
	return d.ExpectWithin(patience, pattern)
}

// ExpectWithin is Expect for what takes longer than a boot.
func (d *Device) ExpectWithin(limit time.Duration, pattern string) string {
	d.t.Helper()
	_, match := d.await(regexp.MustCompile(`(?m)^.*(?:`+pattern+`).*\n`), limit)
	return strings.TrimSpace(match[0])
}

// LogIn is Ready for a system that has only a login, without a password.
func (d *Device) LogIn() {
	d.t.Helper()
	d.await(regexp.MustCompile(`login: `), patience)
	d.Send("root")
	d.await(regexp.MustCompile(`root@.*# `), patience)
	d.Send(`stty -echo; export TERM=dumb; sh -c 'echo "@""` + readyMark[1:] + `"; while read -r line; do (eval "$line") </dev/null 2>&1; echo "` + exitMark + `$?"; done'`)
	d.Ready()
}

func (d *Device) await(pattern *regexp.Regexp, patience time.Duration) (before string, match []string) {
	d.t.Helper()
	// Each boot gets the time anew, but a device that reboots for ever must still fail.
	bootsLeft := 20
	for deadline, off := time.Now().Add(patience), false; ; {
		rest := d.console.Since(d.seen)
		if at := pattern.FindStringIndex(rest); at != nil {
			d.seen += at[1]
			return rest[:at[0]], pattern.FindStringSubmatch(rest)
		}
		if bootsLeft > 0 && d.restartIfDue() {
			bootsLeft--
			deadline, off = time.Now().Add(patience), false
		}
		if off || time.Now().After(deadline) {
			if _, err := os.Stat(d.Path("monitor")); err == nil && !off {
				d.t.Logf("%s", d.describeHang())
			}
			d.t.Fatalf("the console never showed %q", pattern)
			return "", nil
		}
		select {
		case <-d.process.Exited:
			off = true
		case <-time.After(25 * time.Millisecond):
		}
	}
}

// Send types a line.
func (d *Device) Send(line string) {
	d.t.Helper()
	_, err := io.WriteString(d.process.Input, line+"\n")
	check(d.t, err)
}

// Try runs a shell command on the device, and returns its output and exit code.
func (d *Device) Try(command string) (output string, code int) {
	d.t.Helper()
	d.Send(command)
	output, match := d.await(exitPattern, patience)
	code, _ = strconv.Atoi(match[1])
	// BusyBox's init turns the echo on again whenever it starts a service, such as the agent.
	return strings.TrimSpace(strings.TrimPrefix(kernelLine.ReplaceAllString(output, ""), command+"\n")), code
}

// Run runs a command that must succeed.
func (d *Device) Run(command string) string {
	d.t.Helper()
	output, code := d.Try(command)
	if code != 0 {
		d.t.Fatalf("%s: exit %d\n%s", command, code, output)
	}
	return output
}

// Want runs a command that must print exactly this.
func (d *Device) Want(command, want string) {
	d.t.Helper()
	if got := d.Run(command); got != want {
		d.t.Fatalf("%s:\n got %q\nwant %q", command, got, want)
	}
}

// WantExit runs a command that must fail with this code, and say this.
func (d *Device) WantExit(command string, code int, message string) {
	d.t.Helper()
	if output, got := d.Try(command); got != code || !strings.Contains(output, message) {
		d.t.Fatalf("%s: exit %d, want %d with %q\n%s", command, got, code, message, output)
	}
}

// Attach connects a person to a shell on the device, until it powers off.
func (d *Device) Attach(in io.Reader, out io.Writer) {
	d.console.Mirror(out)
	d.Send("shell")
	go func() {
		_, _ = io.Copy(d.process.Input, in)
		d.PowerOff()
	}()
	<-d.process.Exited
}
