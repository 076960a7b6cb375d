package channel

import (
	"crypto"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func signedIndex(t testing.TB) (raw []byte, trusted keys.Set) {
	public, private := testkit.Key("index")
	raw, err := Index{Format: 1, Serial: 1, Releases: []Release{{Channel: "stable", Version: "2", File: File{URL: "2.twb"}, Rollout: 100}}}.Sign([]crypto.Signer{private})
	testkit.Check(t, err)
	return raw, keys.Set{public}
}

const plainIndex = "{\"channels\": {\n\"stable\": {\"version\": \"2\", \"bundle_url\": \"2.twb\"}}}\n"

func FuzzIndex(f *testing.F) {
	signed, trusted := signedIndex(f)
	f.Add(signed)
	f.Add([]byte(plainIndex))
	f.Add([]byte(`{"channels":{"stable":{"version":"0","bundle_url":"old.twb"}}}`))
	f.Fuzz(func(t *testing.T, raw []byte) {
		x, err := Parse(raw, trusted)
		if err == nil && x.Serial != 0 && (x.Serial != 1 || len(x.Releases) != 1 || x.Releases[0].URL != "2.twb") {
			t.Errorf("an index that nobody signed has a serial: %+v", x)
		}
		state := bootenv.Factory(bootenv.A, bootenv.Image{Version: "1"})
		take, _ := x.For(Device{Channel: "stable", State: state, Newest: state.Newest()})
		for _, r := range take {
			if version.Compare(r.Version, "1") <= 0 || len(r.Ways(state)) == 0 {
				t.Errorf("it offers %+v", r)
			}
		}
	})
}

func TestIndexAsPeopleSaveIt(t *testing.T) {
	signed, trusted := signedIndex(t)
	for _, clean := range []string{string(signed), plainIndex} {
		forms := testkit.AsSaved(clean)
		forms["other case"] = []byte(strings.NewReplacer("signatures", "Signatures", "channels", "CHANNELS", "bundle_url", "Bundle_URL").Replace(clean))
		for name, raw := range forms {
			if x, err := Parse(raw, trusted); err != nil || len(x.Releases) != 1 || x.Releases[0].URL != "2.twb" {
				t.Errorf("%s: %+v, %v", name, x, err)
			}
		}
	}
}
