package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// thirdPartyNotices gathers the licences of all that the programs link, which ask to be passed on with them.
func thirdPartyNotices() ([]byte, error) {
	const modules = "{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}}\t{{.Dir}}{{end}}{{end}}"
	ours, oursErr := output(exec.Command("go", "list", "-deps", "-f", modules, "./cmds/init", "./cmds/twinboot", "./cmds/twinctl"))
	rescue, rescueErr := output(exec.Command("go", "-C", "cmds/rescue", "list", "-tags", "goshliner", "-deps", "-f", modules, "tool"))
	if err := errors.Join(oursErr, rescueErr); err != nil {
		return nil, err
	}
	var notices []byte
	for _, line := range slices.Compact(slices.Sorted(strings.Lines(ours + rescue))) {
		module, dir, _ := strings.Cut(strings.TrimSpace(line), "\t")
		// Distributions move the toolchain's own copy of this licence.
		if strings.HasPrefix(module, "golang.org/x/sys ") {
			module += ", and Go's standard library"
		}
		texts, err := licences(dir)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", module, err)
		}
		notices = fmt.Appendf(notices, "==== %s\n\n%s\n", module, texts)
	}
	return notices, nil
}

var licenceName = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice)`)

func licences(dir string) (texts []byte, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if licenceName.MatchString(entry.Name()) && !entry.IsDir() {
			text, readErr := os.ReadFile(filepath.Join(dir, entry.Name()))
			texts, err = append(texts, text...), errors.Join(err, readErr)
		}
	}
	if err == nil && len(texts) == 0 {
		err = errors.New("it has no licence file")
	}
	return texts, err
}

func output(cmd *exec.Cmd) (string, error) {
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w", cmd.Args[0], err)
	}
	return string(out), nil
}
