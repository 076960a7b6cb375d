// Package command runs the programs that a configuration names: hooks and health checks.
package command

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/twinboot/twinboot/internal/text"
)

// Run splits line at spaces, and runs it without a shell. Its error has the
// program's last line of output, and not its arguments. At the limit, all that the program started is killed.
func Run(ctx context.Context, line string, limit time.Duration, env ...string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("still running after %v", limit))
	defer cancel()
	words, output := strings.Fields(line), new(tail)
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), env...), output, output
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	switch err := cmd.Run(); {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		// A program that succeeds may leave a daemon behind.
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("%s: %w", words[0], context.Cause(ctx))
	case output.lastLine() != "":
		return fmt.Errorf("%s: %w: %s", words[0], err, output.lastLine())
	default:
		return fmt.Errorf("%s: %w", words[0], err)
	}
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
