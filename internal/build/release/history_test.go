package release

import (
	"strings"
	"testing"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func (h history) String() string {
	var versions []string
	for _, past := range h {
		versions = append(versions, past.version)
	}
	return strings.Join(versions, " ")
}

func TestDeltaBases(t *testing.T) {
	for _, c := range []struct {
		name, past, to string
		count          int
		want           string
	}{
		{"first release", "", "1", 3, ""},
		{"none wanted", "1 2", "3", 0, ""},
		{"newest first", "1 4 2 3", "5", 3, "4 3 2"},
		{"by number, not as text", "1.9 1.10 1.2", "1.11", 2, "1.10 1.9"},
		{"a candidate precedes its release", "2.0-rc.1 1.9 2.0", "2.1", 2, "2.0 2.0-rc.1"},
		{"never from a newer release", "1 2 4 5", "3", 2, "2 1"},
		{"never from itself, however spelled", "1 v2.0 2+build", "2", 3, "1"},
	} {
		var releases []pastRelease
		for name := range strings.FieldsSeq(c.past) {
			releases = append(releases, pastRelease{version: name})
		}
		if got := newHistory(releases).deltaBases(c.to, c.count).String(); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestSuccession(t *testing.T) {
	old := &manifest.Manifest{
		Compatible: "acme", Version: "1.10", Payloads: []manifest.Payload{{Name: manifest.RootName}},
	}
	for _, c := range []struct{ compatible, version, refusal string }{
		{"acme", "1.11", ""},
		{"acme", "1.10.1-rc.1", ""},
		{"acme", "1.9", "not newer"},
		{"acme", "1.10.0", "not newer"},
		{"acme", "1.10+rebuilt", "not newer"},
		{"acme", "1.10-rc.1", "not newer"},
		{"other", "2", `is for "acme"`},
	} {
		t.Run(c.version, func(t *testing.T) {
			next := &manifest.Manifest{Compatible: c.compatible, Version: c.version}
			wantError(t, checkSuccession("old.twb", old, next), c.refusal)
		})
	}
	wantError(t, checkSuccession("app.twb", &manifest.Manifest{}, old), "no root image")
}

func TestWhatABuildFollows(t *testing.T) {
	b := newBench(t)
	stranger, _ := testkit.Key("stranger")
	first := b.bundle("out/z.twb", manifest.Manifest{Version: "1.9", Keys: keys.Set{stranger}}, 1)
	second := b.bundle("out/a.twb", manifest.Manifest{Version: "1.10", Keys: b.trusted.Set}, 2)
	third := b.bundle("out/2.twb", manifest.Manifest{Version: "2"}, 3)
	b.bundle("out/other.twb", manifest.Manifest{Version: "9", Compatible: "other"}, 4)
	delta := option.Set{Key: b.key, From: first, To: second, Out: b.path("out/delta.twb")}
	testkit.Check(t, Delta(t.Context(), b.console(), delta))
	www := b.path("www")
	publishing := option.Set{Key: b.key, Publish: www, Channel: "stable"}
	testkit.Check(t, Publish(t.Context(), b.console(), publishing, []string{third}))

	for _, c := range []struct {
		name                     string
		options                  option.Set
		previous, bases, refusal string
	}{
		{"only full bundles of this device", option.Set{Version: "3", Deltas: 9}, third, "2 1.10 1.9", ""},
		{"blocks are kept without deltas", option.Set{Version: "3"}, third, "", ""},
		{"each named release", option.Set{Version: "3", Previous: []string{first, second}}, second, "1.10 1.9", ""},
		{"a named version", option.Set{Version: "1.11", Previous: []string{"1.10"}}, second, "1.10", ""},
		{"an older version", option.Set{Version: "1.11"}, "", "", "not newer than 2"},
		{"not what is replaced", option.Set{Version: "2", Deltas: 1, Replace: true}, second, "1.10", ""},
		{"a version that is there", option.Set{Version: "2"}, "", "", "add --replace"},
		{"a published version", option.Set{Version: "2", Replace: true, Publish: www}, "", "", "has been published"},
		{"a key that devices lack", option.Set{Version: "3", Previous: []string{first}}, "", "", "1.9 do not trust"},
	} {
		t.Run(c.name, func(t *testing.T) {
			c.options.Key, c.options.Out, c.options.Compatible = b.key, b.path("out"), "acme"
			build := &builder{job: newJob(t.Context(), b.console(), &c.options), device: new(config.Default())}
			build.trusted = b.trusted
			wantError(t, inOrder(build.loadSigners, build.findHistory, build.checkVersionIsNew, build.choosePredecessors,
				build.fetchPredecessors), c.refusal)
			if c.refusal == "" && (build.previous.path != c.previous || build.bases.String() != c.bases) {
				t.Errorf("follows %q, with deltas from %q", build.previous.path, build.bases)
			}
		})
	}
}
