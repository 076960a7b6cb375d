package testkit

import (
	"fmt"
	"regexp"
	"strings"
)

var manualBlock = regexp.MustCompile("(?s)```(sh|toml)\n(.*?)```")

// ScriptOf returns a page of the manual as a script for `sh -e`. Its TOML is added to twinboot.toml where it stands.
func ScriptOf(page string) string {
	var script strings.Builder
	for _, block := range manualBlock.FindAllStringSubmatch(page, -1) {
		if block[1] == "toml" {
			fmt.Fprintf(&script, "cat >>twinboot.toml <<'END'\n%sEND\n", block[2])
		} else {
			script.WriteString(block[2])
		}
	}
	return script.String()
}
