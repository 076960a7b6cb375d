package option

import (
	"reflect"
	"strings"
)

// The values of the tag "path".
const (
	pathFile      = "file"      // a file or folder that is read
	pathOutput    = "output"    // a file or folder that is written
	pathKey       = "key"       // a file, or a pkcs11: URI
	pathBoard     = "board"     // a file, or the name of a family
	pathLoader    = "loader"    // FILE or NAME=FILE
	pathCopy      = "copy"      // SRC or SRC:DEST
	pathRecipient = "recipient" // a file, or age's public key
	pathSource    = "source"    // a file, a folder or a URL
	pathSearched  = "searched"  // perhaps a file: the step that reads the option decides where to look
)

// eachPath replaces every value that has the tag "path" with what visit returns.
func (s *Set) eachPath(visit func(kind, value string) string) {
	for field, value := range reflect.ValueOf(s).Elem().Fields() {
		kind := field.Tag.Get("path")
		switch {
		case kind == "":
		case value.Kind() == reflect.Slice:
			for _, item := range value.Seq2() {
				item.SetString(visit(kind, item.String()))
			}
		case value.String() != "":
			value.SetString(visit(kind, value.String()))
		}
	}
}

// MapPaths passes each file's name through resolve, and leaves alone what only looks like a file's name.
func (s *Set) MapPaths(resolve func(path string) string) {
	s.eachPath(func(kind, value string) string {
		loader, file, isNamed := strings.Cut(value, "=")
		switch {
		case kind == pathSearched,
			kind == pathKey && strings.HasPrefix(strings.ToLower(value), "pkcs11:"),
			kind == pathRecipient && strings.HasPrefix(strings.ToLower(value), "age1") && !strings.ContainsAny(value, "./"),
			kind == pathSource && strings.Contains(value, "://"),
			kind == pathBoard && !strings.ContainsAny(value, "./"):
			return value
		case kind == pathLoader && isNamed && !strings.Contains(loader, "/"):
			return loader + "=" + resolve(file)
		}
		return resolve(value)
	})
}

// Inputs lists what may be the name of a file that is read, so that no output replaces such a file.
func (s *Set) Inputs() (inputs []string) {
	s.eachPath(func(kind, value string) string {
		if kind != pathOutput {
			inputs = append(inputs, value)
		}
		if kind == pathLoader || kind == pathCopy {
			inputs = append(inputs, strings.FieldsFunc(value, func(r rune) bool { return r == '=' || r == ':' })...)
		}
		return value
	})
	return inputs
}
