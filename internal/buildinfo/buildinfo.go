// Package buildinfo holds what the Makefile knows of a build.
package buildinfo

import (
	"strconv"
	"time"
)

// Set by the linker. seconds is the time of the source's last commit, so that builds are reproducible.
var (
	version = "devel"
	seconds = "1797724800"
)

// Version names the build.
func Version() string { return version }

// Time is a moment that had passed when the program was built.
func Time() time.Time {
	n, _ := strconv.ParseInt(seconds, 10, 64)
	return time.Unix(n, 0)
}
