package device

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/envpart"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
	"github.com/twinboot/twinboot/internal/storage/parttable"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func TestFormat1ExcusesHoldOnlyForTheirImage(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	testkit.Run(t, "zstd", "-qd", "../../../tests/fixtures/format1-units/state.img.zst", "-o", path)
	file, err := blockdev.Open(path, os.O_RDONLY)
	testkit.Check(t, err)
	defer file.Close()
	disk := layout.Disk{Disk: parttable.Disk{Lockable: file}, Volumes: layout.Volumes{State: file}}
	d := new(Device)
	d.Env = envpart.OpenDisk(disk, config.Default(), os.O_RDONLY)
	for image, want := range map[string]string{"9f2c": "[modem.service dev-sdb1.device] true", "51d0": "[] false"} {
		var state bootenv.State
		state.A.Hash = image
		if got := fmt.Sprint(d.ExcusedUnits(state, bootenv.A)); got != want {
			t.Errorf("%s: got %s", image, got)
		}
	}
}
