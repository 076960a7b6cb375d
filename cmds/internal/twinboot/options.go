package twinboot

import (
	"context"
	"fmt"
	"reflect"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/base/tomlfile"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/state/config"
)

// help has the text of each option that a command offers as a flag.
type help map[option.Name]string

// optionFlags are a command's flags for options of a release.
type optionFlags struct {
	cmd      *cobra.Command
	defaults option.Set
	// values has a pointer to what each flag has parsed.
	values map[option.Name]any
}

// addOptions gives a command a flag for each option in texts. The option's field decides the flag's type.
func addOptions(cmd *cobra.Command, defaults option.Set, texts ...help) *optionFlags {
	f := &optionFlags{cmd: cmd, defaults: defaults, values: map[option.Name]any{}}
	for _, group := range texts {
		for name, usage := range group {
			f.values[name] = addFlag(cmd.Flags(), string(name), usage, defaults.Field(name))
		}
	}
	return f
}

// addFlag takes the flag's default from field, and returns a pointer to the flag's value.
func addFlag(flags *pflag.FlagSet, name, usage string, field any) any {
	switch field := field.(type) {
	case *string:
		return flags.String(name, *field, usage)
	case *[]string:
		return flags.StringArray(name, *field, usage)
	case *bool:
		return flags.Bool(name, *field, usage)
	case *int:
		return flags.Int(name, *field, usage)
	case *int64:
		return flags.Int64(name, *field, usage)
	case *tomlfile.Word:
		return flags.String(name, string(*field), usage)
	case **string, **tomlfile.Word:
		return flags.String(name, "", usage)
	case **bool:
		return flags.Bool(name, false, usage)
	case **int:
		return flags.Int(name, 0, usage)
	case *config.Size:
		size := *field
		flags.Var((*cli.Size)(&size.Bytes), name, usage)
		return &size
	}
	panic(fmt.Sprintf("option.Set has no field for --%s of a type that a flag can fill", name))
}

// applyTo replaces the options whose flags were given, and leaves the others.
func (f *optionFlags) applyTo(options *option.Set) {
	for name, pointer := range f.values {
		if !f.cmd.Flags().Changed(string(name)) {
			continue
		}
		field, value := reflect.ValueOf(options.Field(name)).Elem(), reflect.ValueOf(pointer)
		if field.Kind() != reflect.Pointer {
			value = value.Elem()
		}
		field.Set(value.Convert(field.Type()))
	}
}

// work is what a command does, with the options from its flags.
type work func(ctx context.Context, console release.Console, options option.Set, args []string) error

// withoutArgs adapts a function of package release that takes only options.
func withoutArgs(do func(context.Context, release.Console, option.Set) error) work {
	return func(ctx context.Context, console release.Console, options option.Set, _ []string) error {
		return do(ctx, console, options)
	}
}

// run sets the command's work, for a user who gives every option as a flag.
func (f *optionFlags) run(do work) { f.runSpelling(option.Name.String, do) }

// runSpelling is run for a command whose messages spell options in another way.
func (f *optionFlags) runSpelling(spelling func(option.Name) string, do work) {
	f.cmd.RunE = cli.Action(func(cmd *cobra.Command, args []string) error {
		options := f.defaults
		f.applyTo(&options)
		meter := cli.NewBar(cmd.ErrOrStderr())
		defer meter.Finish()
		return spelled(do(cmd.Context(), newConsole(cmd, meter, spelling), options, args), spelling)
	})
}

// spelled returns an error whose text has each option as spelling gives it.
func spelled(err error, spelling func(option.Name) string) error {
	switch {
	case err == nil:
		return nil
	case option.IsMisuse(err):
		return cli.Usagef("%s", option.Spell(err, spelling))
	}
	return spelledError{option.Spell(err, spelling), err}
}

// A spelledError keeps its cause, which decides the exit code.
type spelledError struct {
	text  string
	cause error
}

func (e spelledError) Error() string { return e.text }
func (e spelledError) Unwrap() error { return e.cause }

func newConsole(cmd *cobra.Command, meter *cli.Meter, spelling func(option.Name) string) release.Console {
	console := release.Console{
		Say: func(format string, args ...any) {
			meter.Clear()
			cli.Say(cmd, format, args...)
		},
		Warn: func(warning error) {
			meter.Clear()
			cli.Warn(cmd, option.Spell(warning, spelling))
		},
		Progress: meter.Show,
	}
	if cli.TerminalWidth(cmd.InOrStdin()) == 0 {
		console.Stdin = cmd.InOrStdin()
	}
	return console
}
