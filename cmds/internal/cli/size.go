package cli

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// Size is a flag like 512M. Its units are powers of 1024.
type Size int64

// Set implements pflag.Value.
func (s *Size) Set(value string) error {
	number := strings.TrimSuffix(strings.TrimSuffix(strings.ToUpper(strings.TrimSpace(value)), "B"), "I")
	unit := 1.0
	if n := len(number); n > 0 && strings.Contains("KMGT", number[n-1:]) {
		unit, number = math.Pow(1024, float64(1+strings.Index("KMGT", number[n-1:]))), number[:n-1]
	}
	count, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if size := count * unit; err != nil || !(size >= 0 && size < 1<<60) {
		return errors.New("write a size like 4096, 512M or 1.5G")
	}
	*s = Size(count * unit)
	return nil
}

func (s *Size) String() string { return strconv.FormatInt(int64(*s), 10) }

// Type implements pflag.Value.
func (*Size) Type() string { return "size" }
