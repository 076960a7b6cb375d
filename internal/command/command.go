// Package command runs the programs that a configuration or a bundle names: hooks, health checks and handlers.
package command

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/twinboot/twinboot/internal/text"
)

// Run splits line at spaces, and runs it as Command does.
func Run(ctx context.Context, line string, limit time.Duration, env ...string) error {
	return Command{Words: strings.Fields(line), Limit: limit, Env: env}.Run(ctx)
}

// Command is a program that runs without a shell.
type Command struct {
	Words []string
	// Limit is when all that the program started is killed.
	Limit time.Duration
	// Env is added to our own.
	Env []string
	Dir string
	// Feed, if set, writes its standard input. If that fails, the program is killed before it can see an end.
	Feed func(ctx context.Context, input io.Writer) error
}

// Failure is an error that is the program's own doing. It has the program's last line of output, and not its arguments.
type Failure struct{ error }

func (f Failure) Unwrap() error { return f.error }

// Run waits for the program.
func (c Command) Run(ctx context.Context) error {
	late := Failure{fmt.Errorf("%s: still running after %v", c.Words[0], c.Limit)}
	ctx, cancel := context.WithTimeoutCause(ctx, c.Limit, late)
	defer cancel()
	cmd, output := exec.CommandContext(ctx, c.Words[0], c.Words[1:]...), new(tail)
	cmd.Env, cmd.Dir, cmd.Stdout, cmd.Stderr = append(os.Environ(), c.Env...), c.Dir, output, output
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	run := cmd.Run
	var feedErr error
	if c.Feed != nil {
		run = func() (err error) {
			feedErr, err = c.feed(ctx, cmd)
			return err
		}
	}
	switch err := run(); {
	case feedErr != nil && ctx.Err() == nil:
		return feedErr
	case feedErr == nil && (err == nil || errors.Is(err, exec.ErrWaitDelay)):
		// A program that succeeds may leave a daemon behind.
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case output.lastLine() != "":
		return Failure{fmt.Errorf("%s: %w: %s", c.Words[0], err, output.lastLine())}
	default:
		return Failure{fmt.Errorf("%s: %w", c.Words[0], err)}
	}
}

// feed returns what went wrong with the input, and what with the program.
func (c Command) feed(ctx context.Context, cmd *exec.Cmd) (feedErr, err error) {
	r, w, err := os.Pipe()
	if err != nil {
		return err, nil
	}
	defer w.Close()
	// If we are killed, the pipe ends. The program goes with us, and not on with half its input.
	cmd.Stdin, cmd.SysProcAttr.Pdeathsig = r, syscall.SIGKILL
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := errors.Join(cmd.Start(), r.Close()); err != nil {
		return nil, err
	}
	feeding, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(feeding, func() { _ = w.SetWriteDeadline(time.Now()) })()
	exited := make(chan error, 1)
	go func() {
		err := cmd.Wait()
		if exited <- err; err != nil && !errors.Is(err, exec.ErrWaitDelay) {
			stop()
		}
	}()
	switch feedErr = c.Feed(feeding, patientPipe{w}); {
	case feedErr == nil:
		_ = w.Close()
	case feeding.Err() != nil && ctx.Err() == nil:
		feedErr = nil // The program has failed, and that is the news.
	default:
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
	}
	return feedErr, <-exited
}

// A patientPipe drops what a program does not want to read. Its exit status says whether that is a fault.
type patientPipe struct{ file *os.File }

func (p patientPipe) Write(data []byte) (int, error) {
	if n, err := p.file.Write(data); !errors.Is(err, syscall.EPIPE) {
		return n, err
	}
	return len(data), nil
}

// A tail keeps the end of what is written to it.
type tail struct{ kept []byte }

func (t *tail) Write(p []byte) (int, error) {
	const limit = 200
	t.kept = append(t.kept, p[max(0, len(p)-limit):]...)
	t.kept = t.kept[max(0, len(t.kept)-limit):]
	return len(p), nil
}

func (t *tail) lastLine() string {
	trimmed := bytes.TrimSpace(t.kept)
	return text.Line(string(trimmed[bytes.LastIndexByte(trimmed, '\n')+1:]))
}
