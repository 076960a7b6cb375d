package bootenv

import (
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/powercut"
	"github.com/twinboot/twinboot/internal/testing/testkit"
	"github.com/twinboot/twinboot/uboot"
)

const smallCopy = 2 << 10

// withBlankSpare returns a disk whose first copy has one variable, and whose second has never been written.
func withBlankSpare(t *testing.T, name string, length int) *powercut.Disk {
	env, err := uboot.EnvCopy{Vars: map[string]string{name: strings.Repeat("x", length)}}.Marshal(smallCopy)
	testkit.Check(t, err)
	return powercut.Load(env, 2*smallCopy)
}

func saveFloor(disk *powercut.Disk, floor string) error {
	store := NewUBootStore(OwnConvention(), Copy{disk, 0, smallCopy}, Copy{disk, smallCopy, smallCopy})
	return store.Save(State{Active: A, Generation: 1, Floor: floor})
}

// What a cut leaves of the first write must not look like other data, wherever the sectors divide the variables.
func TestFirstWriteIsRepeatedAfterACut(t *testing.T) {
	// One variable is sorted before twinboot's, and one after them.
	for _, name := range []string{"bootargs", "vendor"} {
		for length := 300; length < 1100; length += 13 {
			start := withBlankSpare(t, name, length)
			_, trace := start.Record(func(disk *powercut.Disk) { testkit.Check(t, saveFloor(disk, "1.0")) })
			for cut := range powercut.Cuts(start, trace, smallCopy/sectorSize) {
				if err := saveFloor(cut.Disk, "1.0"); err != nil {
					t.Fatalf("with %d bytes in %s, and a cut %s: %v", length, name, cut.When, err)
				}
			}
		}
	}
}

func TestSpareWithOnlyTwinbootsVariablesTakesAnotherState(t *testing.T) {
	disk := withBlankSpare(t, "bootargs", sectorSize)
	_, trace := disk.Record(func(disk *powercut.Disk) { testkit.Check(t, saveFloor(disk, "1.0")) })
	_, err := disk.WriteAt(trace[0].Data[sectorSize:], trace[0].Offset+sectorSize)
	testkit.Check(t, err)
	testkit.Check(t, saveFloor(disk, "2.0"))
}
