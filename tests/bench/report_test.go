// Package bench measures twinboot beside its peers, in one run. Use `make bench`.
package bench

import (
	"fmt"
	"slices"
	"testing"
)

// runs is how often each timing is taken. Peers take turns, so that noise hits all alike.
const runs = 5

func median(values []float64) float64 {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

// target reports a figure against its limit. A miss fails the run, once all is measured.
func target(b *testing.B, what string, got, limit float64) {
	verdict := "met"
	if got > limit {
		verdict = "MISSED"
		b.Fail()
	}
	fmt.Printf("target: %s: %.2f, at most %.2f: %s\n", what, got, limit, verdict)
}
