package channel

import (
	"bytes"
	"crypto"
	"fmt"
	"testing"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/testing/testkit"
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
			take, _ := x.For(Device{MachineID: fmt.Sprint(id), Newest: "1.0", State: bootenv.Factory(bootenv.A, bootenv.Image{Version: "1.0"})})
			has := len(take) == 1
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

func TestReleasesThatAllFailAreTriedABoundedNumberOfTimes(t *testing.T) {
	x, state, installs := Index{}, bootenv.Factory(bootenv.A, bootenv.Image{Version: "1"}), 0
	publish := func(n int) {
		x.Releases = append(x.Releases, Release{Version: fmt.Sprint(n), ImageHash: fmt.Sprint("hash", n), Rollout: 100})
	}
	pollUntilQuiet := func() string {
		for ; installs < 1000; installs++ {
			take, remark := x.For(Device{State: state, Newest: state.Newest()})
			if len(take) == 0 {
				return remark
			}
			state, _ = state.Vacate(bootenv.A)
			state, _ = state.Fill(bootenv.B, bootenv.Image{Version: take[0].Version, Hash: take[0].ImageHash})
			state, _ = state.Arm(bootenv.B, 0)
			_, state = state.Choose()
		}
		return ""
	}
	for n := range 33 {
		publish(n + 2)
	}
	if remark := pollUntilQuiet(); installs != MostFailures || remark != "version 29 is not tried, because 5 newer ones have failed" {
		t.Fatalf("%d installs: %q", installs, remark)
	}
	// Each new one is tried once, also when the oldest failures have been forgotten.
	for n := range 50 {
		publish(n + 35)
		if pollUntilQuiet(); installs != MostFailures+n+1 {
			t.Fatalf("%d installs after %d more releases", installs, n+1)
		}
	}
}

func TestPruneSparesWhatADeviceMayNeed(t *testing.T) {
	var x Index
	for n := 1; n <= 7; n++ {
		x.Releases = append(x.Releases, Release{Channel: "c", Version: fmt.Sprint(n), Rollout: min(100, 710-100*n), File: File{URL: fmt.Sprint(n)}})
	}
	x.Releases[3].Deltas = []Delta{{File: File{URL: "delta"}}}
	x.Releases = append(x.Releases, Release{Channel: "other", Version: "1", File: File{URL: "1"}})
	unused := x.Prune("c", 2, func(r Release) string { return map[string]string{"2": "new", "3": "new"}[r.Version] })
	var left []string
	for _, r := range x.Releases {
		left = append(left, r.Channel+r.Version)
	}
	if got := fmt.Sprint(left, unused); got != "[c2 c5 c6 c7 other1] [{3 <nil> 0} {4 <nil> 0} {delta <nil> 0}]" {
		t.Error(got)
	}
}

func TestJoinKeepsTheLaterChangeOfEachRelease(t *testing.T) {
	index := func(serial, changed int64, rollout int) Index {
		return Index{Serial: serial, Releases: []Release{{Channel: "stable", Version: "1", Changed: changed, Rollout: rollout}}}
	}
	for name, c := range map[string]struct {
		a, b Index
		want int
	}{
		"a withdrawal in the older index": {index(9, 1, 50), index(5, 5, 0), 0},
		"a promotion in the older index":  {index(9, 1, 0), index(5, 5, 50), 50},
		"in the same second":              {index(5, 5, 50), index(5, 5, 0), 0},
		"by an earlier twinboot":          {index(9, 9, 50), index(5, 0, 0), 0},
	} {
		for _, pair := range [][2]Index{{c.a, c.b}, {c.b, c.a}} {
			if joined, err := pair[0].Join(pair[1]); err != nil || joined.Releases[0].Rollout != c.want {
				t.Errorf("%s: got %+v, %v", name, joined, err)
			}
		}
	}
}

func TestJoinWithdrawsFromAChannelThatOnlyAStaleCopyHas(t *testing.T) {
	stale := Index{Serial: 9, Releases: []Release{{Channel: "stable", Version: "1", Changed: 2, Rollout: 100}}}
	for changed, want := range map[int64]int{5: 0, 1: 100} {
		served := Index{Serial: changed, Releases: []Release{{Channel: "testing", Version: "1", Changed: changed}}}
		if joined, _ := stale.Join(served); joined.Releases[0].Rollout != want {
			t.Errorf("withdrawn at %d: got %+v", changed, joined)
		}
	}
}
