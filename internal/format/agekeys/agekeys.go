// Package agekeys reads the keys of age, in files as age-keygen writes them and editors save them.
package agekeys

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"filippo.io/age"

	"github.com/twinboot/twinboot/internal/base/text"
)

func trimmed(raw []byte) (io.Reader, error) {
	content, err := text.Decode(raw)
	var lines []string
	for line := range strings.Lines(content) {
		lines = append(lines, strings.TrimSpace(line))
	}
	return strings.NewReader(strings.Join(lines, "\n")), err
}

// LoadIdentities reads a file of private keys.
func LoadIdentities(path string) ([]age.Identity, error) {
	if strings.HasPrefix(strings.ToUpper(path), "AGE-SECRET-KEY-") {
		return nil, errors.New("an identity is given as a file, never as the key itself")
	}
	raw, err := text.ReadSmall(path)
	if err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	return ParseIdentities(path, raw)
}

// ParseIdentities does not repeat age's error, which may quote a part of a key.
func ParseIdentities(name string, raw []byte) ([]age.Identity, error) {
	content, err := trimmed(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	identities, err := age.ParseIdentities(content)
	if err != nil {
		return nil, fmt.Errorf("%s is not a file of age identities, each a line like AGE-SECRET-KEY-1...: make one with `age-keygen -o FILE`", name)
	}
	return identities, nil
}

// LoadRecipients takes public keys, and files that list them.
func LoadRecipients(names []string) (all []age.Recipient, _ error) {
	for _, name := range names {
		raw, err := text.ReadUpTo(name, 8*text.MaxFileSize)
		if lower := strings.ToLower(name); err != nil && strings.HasPrefix(lower, "age") && !strings.ContainsAny(name, "./") {
			raw, name, err = []byte(name), "a recipient", nil
		}
		var content io.Reader
		if err == nil {
			content, err = trimmed(raw)
		}
		var some []age.Recipient
		switch {
		case bytes.Contains(bytes.ToUpper(raw), []byte("AGE-SECRET-KEY-")):
			err = errors.New("it is a private key: give the recipient that `age-keygen -y` prints for it")
		case err == nil:
			some, err = age.ParseRecipients(content)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		all = append(all, some...)
	}
	return all, nil
}
