// Package cli is what twinboot and twinctl share: exit codes, messages and signals.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/state/exitcode"
)

type usageError struct{ error }

// Usagef returns an error that means the command line is wrong.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Coded is an error that another process has sorted into its class.
type Coded struct {
	Message string
	Code    int
}

func (c Coded) Error() string { return c.Message }

// actionError marks an error as coming from a command's work. Cobra's own are about usage.
type actionError struct{ error }

func (e actionError) Unwrap() error { return e.error }

// Action adapts a command's work for cobra's RunE.
func Action(work func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if err := work(cmd, args); err != nil {
			return actionError{err}
		}
		return nil
	}
}

// Run runs the command line, and returns the exit code.
func Run(root *cobra.Command) int {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	// A closed terminal must not leave temporary files behind. Under nohup, it must not end the work either.
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	defer stop()
	// A second Ctrl-C ends the process at once.
	context.AfterFunc(ctx, stop)

	root.Version, root.SilenceErrors, root.SilenceUsage = version.OfBuild(), true, true
	root.RunE = func(cmd *cobra.Command, _ []string) error {
		cmd.PrintErr(cmd.UsageString())
		return errors.New("no command given")
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	code, message := exitCode(err), strings.Join(strings.Fields(err.Error()), " ")
	switch {
	case code == exitcode.Usage:
		if strings.Contains(message, "arg(s), received") {
			message = "usage: " + strings.TrimSuffix(cmd.UseLine(), " [flags]")
		}
		message = strings.Replace(message, " Did you mean this?", ": did you mean", 1)
		message += fmt.Sprintf(" (see `%s --help`)", cmd.CommandPath())
	case ctx.Err() != nil && errors.Is(err, context.Cause(ctx)):
		message = "cancelled"
	}
	root.PrintErrln(root.Name() + ": " + text.Line(message))
	return code
}

func exitCode(err error) int {
	var coded Coded
	switch {
	case !errors.As(err, &actionError{}) || errors.As(err, &usageError{}):
		return exitcode.Usage
	case errors.As(err, &coded):
		return coded.Code
	}
	return exitcode.Of(err)
}

// Required marks flags that must be given.
func Required(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
	}
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error { return RefuseEmpty(cmd, names...) }
}

// RefuseEmpty fails if one of some flags has been given without a value. An unset shell variable is the usual cause.
func RefuseEmpty(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		flag := cmd.Flag(name)
		if flag == nil || !flag.Changed {
			continue
		}
		values := []string{flag.Value.String()}
		if list, isList := flag.Value.(pflag.SliceValue); isList {
			values = list.GetSlice()
		}
		if slices.Contains(values, "") {
			return Usagef("--%s is empty", name)
		}
	}
	return nil
}

// Say prints one line of results. Nothing in it can drive the terminal.
func Say(cmd *cobra.Command, format string, args ...any) {
	_, _ = fmt.Fprintln(cmd.OutOrStdout(), text.Line(fmt.Sprintf(format, args...)))
}

// Field prints a name and its value in two columns, unless the value is empty.
func Field(cmd *cobra.Command, name, value string) {
	if value != "" {
		Say(cmd, "%-13s %s", name+":", strings.TrimSpace(value))
	}
}

// Warn prints one line about what may be a mistake.
func Warn(cmd *cobra.Command, message string) {
	cmd.PrintErrln(cmd.Root().Name() + ": warning: " + text.Line(message))
}

// PrintJSON prints a value for programs.
func PrintJSON(cmd *cobra.Command, value any) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// OpenInput opens a file, or standard input for "-".
func OpenInput(cmd *cobra.Command, name string) (input io.Reader, release func(), err error) {
	if name == "-" {
		return cmd.InOrStdin(), func() {}, nil
	}
	if info, err := os.Stat(name); err == nil && info.IsDir() {
		return nil, nil, fmt.Errorf("%s: %w: it is a directory: name a .twb file", name, manifest.ErrNotBundle)
	}
	file, err := os.Open(name)
	return file, func() { _ = file.Close() }, err
}
