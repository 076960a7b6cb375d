package bare

import (
	"testing"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/state/trailer"
)

func TestARecoveryThatIsCutGoesOnInTheSameSlot(t *testing.T) {
	whole := func(generation uint64) trailer.Trailer {
		return trailer.Trailer{Head: []byte{1}, Generation: generation}
	}
	begun := trailer.Trailer{Generation: 1010}
	for _, before := range [][2]trailer.Trailer{{whole(0), whole(4)}, {whole(9), whole(4)}, {{}, whole(0)}, {whole(0), {}}, {}} {
		spared := slotToSpare(before[0], before[1])
		again := slotToSpare(before[0], begun)
		if spared == bootenv.B {
			again = slotToSpare(begun, before[1])
		}
		if again != spared {
			t.Errorf("with %v, slot %s is spared, and after a cut slot %s", before, spared, again)
		}
	}
}
