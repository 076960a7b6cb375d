package option

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// A Name stands for an option in a message, so that the caller can spell the option as its user would type it.
type Name string

// String spells the option as a flag.
func (n Name) String() string { return "--" + string(n) }

// Key spells the option as a key of the project's file, or returns "" if it has no key.
func (n Name) Key() string {
	field, found := n.field()
	key := cmp.Or(field.Tag.Get("key"), field.Tag.Get("toml"))
	if !found || key == "-" {
		return ""
	}
	return "build." + key
}

func (n Name) field() (reflect.StructField, bool) {
	for field := range reflect.TypeFor[Set]().Fields() {
		if name, isNamed := field.Tag.Lookup("name"); isNamed && name == string(n) {
			return field, true
		}
	}
	return reflect.StructField{}, false
}

// A message is an error or a warning that carries the options which it mentions.
type message struct {
	format   string
	args     []any
	cause    error
	isMisuse bool
}

// Errorf is fmt.Errorf for a message that has Names among its arguments.
func Errorf(format string, args ...any) error {
	return &message{format: format, args: args, cause: errors.Unwrap(fmt.Errorf(format, args...))}
}

// Misusef is Errorf for options that are wrong in themselves, or that do not go together.
func Misusef(format string, args ...any) error {
	return &message{format: format, args: args, cause: errors.Unwrap(fmt.Errorf(format, args...)), isMisuse: true}
}

func (m *message) Error() string { return m.spell(Name.String) }
func (m *message) Unwrap() error { return m.cause }

func (m *message) spell(spelling func(Name) string) string {
	args := slices.Clone(m.args)
	for i, arg := range args {
		switch arg := arg.(type) {
		case Name:
			args[i] = spelling(arg)
		case error:
			args[i] = errors.New(Spell(arg, spelling))
		}
	}
	return fmt.Errorf(m.format, args...).Error()
}

// IsMisuse reports whether an error comes from Misusef.
func IsMisuse(err error) bool {
	var m *message
	return errors.As(err, &m) && (m.isMisuse || IsMisuse(m.cause))
}

// Spell returns an error's text, with each option as spelling gives it.
func Spell(err error, spelling func(Name) string) string {
	var m *message
	if !errors.As(err, &m) {
		return err.Error()
	}
	// An error that wraps the message has taken the message's text into its own.
	return strings.Replace(err.Error(), m.Error(), m.spell(spelling), 1)
}

// flagOrCommand matches a quoted command too, since the flags in that are the command's own.
var flagOrCommand = regexp.MustCompile("`[^`]*`|(?:^| )--([a-z][a-z-]*)")

// Recognise makes Names of the flags in an error from a package that spells them itself, as images/disk does.
// It returns nil for nil.
func Recognise(err error) error {
	if err == nil || errors.As(err, new(*message)) {
		return err
	}
	text, taken := err.Error(), 0
	m := &message{cause: err}
	for _, match := range flagOrCommand.FindAllStringSubmatchIndex(text, -1) {
		start, end := match[2], match[3]
		if start >= 0 {
			m.args = append(m.args, text[taken:start-len("--")], Name(text[start:end]))
			taken = end
		}
	}
	m.args = append(m.args, text[taken:])
	m.format = strings.Repeat("%s", len(m.args))
	return m
}
