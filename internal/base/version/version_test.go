package version

import (
	"cmp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func TestOrder(t *testing.T) {
	ascending := [][]string{
		{"", "latest"},
		{"0", "0.0.0"},
		{"1", "1.0", "v1.0.0", "V1.0.0+build.7", "01.00"},
		{"1.9.0"},
		{"1.10.0"},
		{"2.0.0-1"},
		{"2.0.0-alpha"},
		{"2.0.0-alpha.1"},
		{"2.0.0-alpha.beta"},
		{"2.0.0-rc.1", "2-rc.01"},
		{"2.0.0-rc.2"},
		{"2.0.0-rc.10"},
		{"2.0.0-rc9"},
		{"2.0.0-rc10"},
		{"2.0.0"},
		{"2.0.0.1"},
		{"v3.1"},
		{"2026.05.1", "2026.5.1"},
		{"2026.10"},
		{"99999999999999999999999"},
	}
	for i, left := range ascending {
		for j, right := range ascending {
			for _, a := range left {
				for _, b := range right {
					if got, want := Compare(a, b), cmp.Compare(i, j); got != want {
						t.Errorf("Compare(%q, %q) = %d, want %d", a, b, got, want)
					}
				}
			}
		}
	}
}

func TestCheckRefuses(t *testing.T) {
	for _, s := range []string{"", "v", "1.", ".1", "1..2", "1.0-", "1.0+", "1.0a", "1 2", "1.0\n", "1.0-a\x1bb", "r42", strings.Repeat("1", 129)} {
		if Check(s) == nil {
			t.Errorf("Check(%q) passed", s)
		}
	}
}

func TestOrderIsTotal(t *testing.T) {
	versions := rapid.StringMatching(`v?[012]{1,2}(\.[012]{1,2}){0,2}(-[ab12]{1,3}(\.[ab12]{1,2})?)?(\+[a1])?`)
	testkit.Property(t, func(r *rapid.T) {
		sorted := rapid.SliceOfN(versions, 2, 12).Draw(r, "versions")
		slices.SortFunc(sorted, Compare)
		for i, a := range sorted {
			for _, b := range sorted[i:] {
				if Compare(a, b) > 0 || Compare(a, b) != -Compare(b, a) {
					r.Fatalf("%s and %s are out of order", a, b)
				}
			}
			release, _, _ := strings.Cut(a, "+")
			if base, _, isPre := strings.Cut(release, "-"); Check(a) != nil || Compare(a, release+"+other") != 0 || isPre != (Compare(a, base+".0") < 0) || Compare(a, base+".1") >= 0 {
				r.Fatalf("%s breaks a rule", a)
			}
		}
	})
}
