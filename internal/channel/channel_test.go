package channel

import (
	"bytes"
	"crypto"
	"fmt"
	"testing"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/keys"
	"github.com/twinboot/twinboot/internal/testkit"
)

func TestSignatureCoversTheContentAndNotTheLayout(t *testing.T) {
	public, private := testkit.Key("index")
	other, _ := testkit.Key("other")
	signed, err := Index{Format: 1, Serial: 7, Releases: []Release{{Version: "1.1", Notes: "<é> & more"}}}.Sign([]crypto.Signer{private})
	testkit.Check(t, err)
	windows := append([]byte("\xef\xbb\xbf"), bytes.ReplaceAll(signed, []byte("\n"), []byte("  \r\n"))...)
	if x, err := Parse(windows, keys.Set{other, public}); err != nil || x.Serial != 7 || x.Releases[0].Notes != "<é> & more" {
		t.Errorf("%+v, %v", x, err)
	}
	for _, bad := range [][]byte{bytes.Replace(signed, []byte("1.1"), []byte("1.2"), 1), signed[:len(signed)/2], []byte("{}"), []byte("<html>")} {
		if _, err := Parse(bad, keys.Set{public}); err == nil {
			t.Errorf("accepted %s", bad)
		}
	}
	if _, err := Parse(signed, keys.Set{other}); err == nil {
		t.Error("accepted another key's index")
	}
}

func TestRolloutOnlyAddsDevices(t *testing.T) {
	reached := map[int]int{}
	for id := range 2000 {
		had := false
		for _, percent := range []int{0, 10, 50, 100} {
			x := Index{Releases: []Release{{Version: "2.0", Rollout: percent}}}
			has := len(x.For(Device{MachineID: fmt.Sprint(id), State: bootenv.Factory(bootenv.A, bootenv.Image{Version: "1.0"})})) == 1
			if had && !has {
				t.Fatalf("device %d drops out at %d%%", id, percent)
			}
			if had = has; has {
				reached[percent]++
			}
		}
	}
	if reached[0] != 0 || reached[10] < 150 || reached[10] > 250 || reached[100] != 2000 {
		t.Errorf("reached: %v", reached)
	}
}
