package text

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// ParseSpan reads a time of up to ten years, like "90m", "12h", "3d" or "2w".
func ParseSpan(text string) (_ time.Duration, ok bool) {
	compact := strings.ToLower(strings.Join(strings.Fields(text), ""))
	length, err := time.ParseDuration(compact)
	for suffix, unit := range map[string]time.Duration{"d": day, "w": 7 * day} {
		if count, countErr := strconv.ParseUint(strings.TrimSuffix(compact, suffix), 10, 12); countErr == nil && strings.HasSuffix(compact, suffix) {
			length, err = time.Duration(count)*unit, nil
		}
	}
	return length, err == nil && length >= 0 && length <= 3650*day
}

// Span is like "3 days". It rounds down, but not for the sake of a few seconds.
func Span(length time.Duration) string {
	switch minutes := length.Round(time.Minute); {
	case minutes >= 2*day:
		return fmt.Sprintf("%d days", minutes/day)
	case minutes >= 2*time.Hour:
		return fmt.Sprintf("%d hours", minutes/time.Hour)
	}
	return max(length, 0).Truncate(time.Second).String()
}
