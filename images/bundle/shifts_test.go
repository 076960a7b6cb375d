package bundle

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func TestDataIsFoundAtAnyOffset(t *testing.T) {
	a, b, fresh := testkit.Random(1, 1<<20+17), testkit.Random(2, 2<<20+999), testkit.Random(3, 100_001)
	for name, c := range map[string]struct {
		image, running []byte
		changed        int64
	}{
		"one byte more at the start": {slices.Concat([]byte{1}, a, b), slices.Concat(a, b), 1},
		"one byte less at the start": {slices.Concat(a[1:], b), slices.Concat(a, b), 0},
		"an insertion":               {slices.Concat(a, fresh, b), slices.Concat(a, b), int64(len(fresh))},
		"two parts that swap":        {slices.Concat(b, a), slices.Concat(a, b), 0},
		"text":                       {slices.Concat([]byte("new"), prose(1, 2<<20)), prose(1, 2<<20), 3},
	} {
		server := &served{bundle: build(t, testOptions(c.image, 1<<20))}
		plan := download(t, server, c.image, c.running, nil, 0, nil)
		if server.sent != plan.Fetch || server.sent > c.changed+20_000 || plan.Reuse < int64(len(c.image))-c.changed-40_000 {
			t.Errorf("%s: fetched %d, planned %d and reused %d, for %d new bytes", name, server.sent, plan.Fetch, plan.Reuse, c.changed)
		}
		next, err := NewReader(bytes.NewReader(server.bundle), testTrust)
		testkit.Check(t, err)
		old, err := NewReader(bytes.NewReader(build(t, testOptions(c.running, 1<<20))), testTrust)
		testkit.Check(t, err)
		if predicted, err := next.Predict(t.Context(), bytes.NewReader(server.bundle), old); err != nil || predicted.Fetch != plan.Fetch {
			t.Errorf("%s: the prediction differs from the %d that were fetched: %v", name, plan.Fetch, err)
		}
	}
}

// The running image may rot after the search, and the tables may come spoilt.
func TestAnyRearrangementInstalls(t *testing.T) {
	testkit.Property(t, func(r *rapid.T) {
		running := slices.Concat(testkit.Random(1, 150_000), make([]byte, 30_000), prose(1, 150_000))
		var image []byte
		for len(image) < leastAnchored {
			start := rapid.IntRange(0, len(running)-5000).Draw(r, "start")
			image = append(image, running[start:rapid.IntRange(start+5000, len(running)).Draw(r, "end")]...)
		}
		options := testOptions(image, 128<<10)
		options.Quick = true
		server, spoilt := &served{bundle: build(t, options)}, rapid.Byte().Draw(r, "spoilt")
		server.spoil = func(p []byte) { p[int(spoilt)%len(p)] ^= spoilt }
		download(r, server, image, running, slices.Clone(running[7:]), 0, func() {
			server.spoil = nil
			running[rapid.IntRange(0, len(running)-1).Draw(r, "rot")]++
		})
	})
}

func TestTheFixturesAnchorsAreFound(t *testing.T) {
	const dir = "../../tests/fixtures/format1-anchors/"
	running, err := extract(testkit.ReadFile(t, dir+"1.twb"))
	testkit.Check(t, err)
	image := slices.Concat([]byte("new"), running)
	if plan := download(t, &served{bundle: testkit.ReadFile(t, dir+"2.twb")}, image, running, nil, 0, nil); plan.Reuse < int64(len(running))*9/10 {
		t.Errorf("only %d of %d bytes are reused", plan.Reuse, len(running))
	}
}
