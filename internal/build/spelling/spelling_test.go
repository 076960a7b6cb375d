package spelling

import (
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/base/version"
)

func TestAdviceSortsAsBuildSystemsMeanIt(t *testing.T) {
	// Each comes between the two that stand around it.
	for _, c := range [][3]string{
		{"1.2.3", "1.2.3-5-gabc123", "1.2.4"}, {"2.26.0+rev1", "2.26.0+rev2", "2.26.1"}, {"1.0", "1.0-r1", "1.0.1"},
		{"11.9", "12.0.rc1", "12.0"}, {"1.0", "1.0+git3+abcdef-r0", "1.0.1"},
	} {
		words := strings.Fields(Doubt(c[1]) + Respell(c[1]))
		if len(words) == 0 || version.Compare(c[0], words[len(words)-1]) >= 0 || version.Compare(words[len(words)-1], c[2]) >= 0 {
			t.Errorf("%s: %q", c[1], words)
		}
	}
	for _, fine := range []string{"1.2.3", "2.0.0-rc.1", "1.2.3.5+gabc123"} {
		if advice := Doubt(fine) + Respell(fine); advice != "" {
			t.Error(advice)
		}
	}
}
