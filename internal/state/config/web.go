package config

import (
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Web describes the local page. Its files are the device's own, and are never carried in an image.
type Web struct {
	// Listen is like ":8080". Without it there is no page.
	Listen       string `toml:"listen,omitempty"`
	PasswordFile string `toml:"password_file,omitempty"`
	Cert         string `toml:"cert,omitempty"`
	Key          string `toml:"key,omitempty"`
	// Hosts has further names that the page answers to.
	Hosts []string `toml:"hosts,omitempty"`
}

func (w Web) check() error {
	port, err := strconv.ParseUint(w.Listen[strings.LastIndex(w.Listen, ":")+1:], 10, 16)
	switch {
	case w.Listen == "":
		return nil
	case err != nil || port == 0 || !strings.Contains(w.Listen, ":") || strings.ContainsAny(w.Listen, "/ "):
		return fmt.Errorf(`web.listen cannot be %q: write it like ":8080" or "192.168.7.2:8080"`, w.Listen)
	case !path.IsAbs(w.PasswordFile):
		return errors.New(`web.listen needs password_file, with a path on the device, like "/data/web-password"`)
	case strings.ContainsAny(strings.Join(w.Hosts, ""), ":/* "):
		return errors.New(`web.hosts takes plain names, without a scheme or a port, like "pump.example.com"`)
	case w.Cert+w.Key != "" && (!path.IsAbs(w.Cert) || !path.IsAbs(w.Key)):
		return errors.New("web.cert and web.key go together, each with a path on the device")
	}
	return nil
}

// ParsePassword returns the password in the content of PasswordFile.
func (w Web) ParsePassword(content string) (string, error) {
	const shortest = 8
	content = strings.TrimSpace(content)
	if utf8.RuneCountInString(content) < shortest || strings.Contains(content, "\n") {
		return "", fmt.Errorf("web.password_file: %s must have one line of at least %d characters", w.PasswordFile, shortest)
	}
	return content, nil
}
