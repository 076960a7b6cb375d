// Package features lists what a program can read in a bundle, and can do, in a form that a build host can find in its binary.
package features

import (
	"bytes"
	"strings"
)

const (
	// Every later release must keep this form.
	prefix = "twinboot reads the features"
	list   = prefix + ": delta payloads encryption patches " + LiftsReadOnly + " " + EncryptedData + "\n"

	// LiftsReadOnly is the word of a program that can install into a slot that init has made read-only.
	LiftsReadOnly = "lifts-read-only"
	// EncryptedData is that of one that has `twinctl data`.
	EncryptedData = "encrypted-data"
)

// Own returns this program's features.
func Own() []string { return In([]byte(list)) }

// In returns those of another program. It is nil for one from before the list, and for any other file.
func In(program []byte) []string {
	// The search leaves out the colon, so that what it looks for is never taken for a list.
	for _, rest := range bytes.Split(program, []byte(prefix))[1:] {
		if line, _, _ := bytes.Cut(rest, []byte("\n")); bytes.HasPrefix(line, []byte(": delta ")) {
			return strings.Fields(string(line[1:]))
		}
	}
	return nil
}
