// Package tomlfile decodes the TOML that people write, and says where their mistakes are.
package tomlfile

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/twinboot/twinboot/internal/base/text"
)

// Decode fills in a struct. It returns a message for each key that has no field.
func Decode(path, content string, into any) (unknown []string, err error) {
	var strict *toml.StrictMissingError
	var syntax *toml.DecodeError
	switch err := toml.NewDecoder(strings.NewReader(content)).DisallowUnknownFields().Decode(into); {
	case errors.As(err, &strict):
		for _, e := range strict.Errors {
			line, _ := e.Position()
			unknown = append(unknown, fmt.Sprintf("%s:%d: unknown key %q: %s", path, line, strings.Join(e.Key(), "."), suggest(reflect.TypeOf(into), e.Key())))
		}
	case errors.As(err, &syntax):
		line, _ := syntax.Position()
		return nil, fmt.Errorf("%s:%d: %s", path, line, explain(syntax))
	case err != nil:
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return unknown, nil
}

// suggest follows a key to its first part that has no field.
func suggest(t reflect.Type, key []string) string {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice:
		return suggest(t.Elem(), key)
	case reflect.Map:
		return suggest(t.Elem(), key[min(1, len(key)):])
	}
	if t.Kind() != reflect.Struct || len(key) == 0 {
		return "see the manual"
	}
	var names []string
	for _, field := range reflect.VisibleFields(t) {
		switch name, _, _ := strings.Cut(field.Tag.Get("toml"), ","); {
		case strings.EqualFold(name, key[0]):
			return suggest(field.Type, key[1:])
		case name != "" && name != "-":
			names = append(names, name)
		}
	}
	switch {
	case text.IsNear(key[0], names):
		return text.Nearest(key[0], names)
	case len(names) > 12:
		return "the manual lists the keys: is it under the right [table]?"
	}
	return "here the keys are " + strings.Join(names, ", ") + ": is it under the right [table]?"
}

// explain keeps Go's names for types out of the message.
func explain(err error) string {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	if _, goType, ok := strings.Cut(message, " of type "); ok && strings.HasPrefix(message, "cannot decode") {
		for name, form := range map[string]string{
			"[]config.Size": `a list, like ["8K"]`, "[]string": `a list, like ["one", "two"]`, "string": "text in quotes", "int": "a number without quotes", "bool": "true or false",
		} {
			if goType == name {
				return "the value must be " + form
			}
		}
		if name, isOwn := strings.CutPrefix(goType, "config."); isOwn && strings.Contains(message, "."+name+" of type") {
			return "that is a table: write [" + strings.ToLower(name) + "], with its keys below"
		}
	}
	if strings.Contains(message, "at start of value") {
		return "the value starts with an unexpected character: put text in plain double quotes, and use plain spaces"
	}
	return message
}

// Word is text that may be a number without quotes.
type Word string

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Word) UnmarshalText(text []byte) error {
	*w = Word(text)
	return nil
}

// Lines has the line of each key, by a path in lower case like "payload.0.source".
type Lines map[string]int

// FindLines reads a document that Decode has taken.
func FindLines(content string) Lines {
	var parser unstable.Parser
	lines, counts, table := Lines{}, map[string]int{}, ""
	for parser.Reset([]byte(content)); parser.NextExpression(); {
		e, name, line := parser.Expression(), "", 0
		for parts := e.Key(); parts.Next(); {
			name, line = name+strings.ToLower(string(parts.Node().Data))+".", parser.Shape(parts.Node().Raw).Start.Line
		}
		switch e.Kind {
		case unstable.ArrayTable:
			table, counts[name] = name+strconv.Itoa(counts[name])+".", counts[name]+1
			name = table
		case unstable.Table:
			table = name
		default:
			name = table + name
		}
		lines[strings.TrimSuffix(name, ".")] = line
	}
	return lines
}

// Of returns a key's line, or that of the nearest table around it, or 1.
func (l Lines) Of(key string) int {
	for key = strings.ToLower(key); l[key] == 0 && strings.Contains(key, "."); {
		key = key[:strings.LastIndex(key, ".")]
	}
	return max(l[key], 1)
}
