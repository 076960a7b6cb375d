package text

import (
	"testing"
	"time"
)

func TestSpans(t *testing.T) {
	for text, want := range map[string]time.Duration{"0": 0, "90m": 90 * time.Minute, " 3 D ": 72 * time.Hour, "2w": 336 * time.Hour} {
		if got, ok := ParseSpan(text); got != want || !ok {
			t.Errorf("%q: %v, %v", text, got, ok)
		}
	}
	for _, text := range []string{"", "3", "-1h", "d", "4095w", "tomorrow"} {
		if got, ok := ParseSpan(text); ok {
			t.Errorf("%q is taken for %v", text, got)
		}
	}
}
