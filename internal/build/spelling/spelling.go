// Package spelling has advice for versions as build systems spell them. It is apart from package version,
// so that init needs no regular expressions.
package spelling

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/twinboot/twinboot/internal/base/version"
)

// spellings are what build systems emit, and what sorts as they mean it. A problem is given for those that are versions all the same.
var spellings = []struct {
	pattern         *regexp.Regexp
	better, problem string
}{
	{regexp.MustCompile(`^([vV]?[\d.]+)-(\d+)-(g[0-9a-f]{4,}(?:-dirty)?)$`), "$1.$2+$3", "sorts before $1, as a prerelease does"},
	{regexp.MustCompile(`^([vV]?[\d.]+)-(?:r|rev|p)(\d+)$`), "$1.$2", "sorts before $1, as a prerelease does"},
	{regexp.MustCompile(`^([vV]?[\d.]+)\+(?:r|rev|build|b)?[.-]?(\d+)$`), "$1.$2", "is no newer than any other $1, since what follows + does not count"},
	{regexp.MustCompile(`^([vV]?[\d.]*\d)[.~_]?((?i:rc|alpha|beta|pre|dev)[\w.]*)$`), "$1-$2", ""},
	{regexp.MustCompile(`^([vV]?[\d.]+)\+git(\d+)\+([\w-]+)$`), "$1.$2+$3", ""},
}

func advise(s string) (better, problem string) {
	for _, form := range spellings {
		match := form.pattern.FindStringSubmatch(s)
		if match == nil {
			continue
		}
		// A count that follows 1.0 must not outrank 1.0.1.
		base := match[1]
		if strings.HasPrefix(form.better, "$1.") {
			base += strings.Repeat(".0", max(0, 2-strings.Count(base, ".")))
		}
		return base + form.pattern.ReplaceAllString(s, form.better[len("$1"):]), strings.ReplaceAll(form.problem, "$1", match[1])
	}
	return "", ""
}

// Doubt says why a version may not sort as it is meant to, or returns "".
func Doubt(s string) string {
	if better, problem := advise(s); problem != "" {
		return fmt.Sprintf("version %s %s: to have it sort after that, write %s", s, problem, better)
	}
	return ""
}

// Respell returns a hint for text that is no version, or "".
func Respell(s string) string {
	if better, _ := advise(s); better != "" && version.Check(s) != nil {
		return ": write this one as " + better
	}
	return ""
}
