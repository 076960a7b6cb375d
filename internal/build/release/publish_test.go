package release

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/tomlfile"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// publish adds releases to www. Each is VERSION, or VERSION=SEED to choose its image.
func (b *bench) publish(options option.Set, releases string) error {
	var paths []string
	for release := range strings.FieldsSeq(releases) {
		name, seed, _ := strings.Cut(release, "=")
		paths = append(paths, b.bundle(name+".twb", manifest.Manifest{Version: name}, cmp.Or(seed, name)[0]))
	}
	options.Key, options.Publish = cmp.Or(options.Key, b.key), b.path("www")
	options.Channel = cmp.Or(options.Channel, "stable")
	return Publish(b.Context(), b.console(), options, paths)
}

// published describes the index: each release, "<" before each base of a delta, and any partial rollout.
// It fails if the index names a file that is not there.
func (b *bench) published() string {
	www := store{b.path("www")}
	index, err := www.readIndex(b.trusted.Set)
	testkit.Check(b, err)
	var words []string
	for _, release := range index.Releases {
		word := release.Version
		testkit.ReadFile(b, www.path(release.File))
		for _, delta := range release.Deltas {
			word += "<" + delta.FromVersion
			testkit.ReadFile(b, www.path(delta.File))
		}
		if release.Rollout != 100 {
			word += fmt.Sprintf("@%d", release.Rollout)
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func TestWhatIsPublished(t *testing.T) {
	for _, c := range []struct {
		name, before, added string
		options             option.Set
		want, refusal       string
	}{
		{"no deltas unless asked", "1 2", "3", option.Set{}, "1 2 3", ""},
		{"deltas from the newest", "1 2 3", "4", option.Set{Deltas: 2}, "1 2 3 4<3<2", ""},
		{"a late release", "1 3", "2", option.Set{Deltas: 2}, "1 3 2<1", ""},
		{"one delta for one image", "1=a 2=a", "3", option.Set{Deltas: 2}, "1 2 3<2", ""},
		{"no delta from the same image", "1 2=a", "3=a", option.Set{Deltas: 2}, "1 2 3<1", ""},
		{"no delta from another channel", "1", "2", option.Set{Deltas: 1, Channel: "beta"}, "1 2", ""},
		{"a rollout is decimal", "1", "2", option.Set{Rollout: new(tomlfile.Word("010%"))}, "1 2@10", ""},
		{"old releases go", "1 2", "3", option.Set{Keep: new(2)}, "2 3", ""},
		{"a partial rollout ousts none", "1", "2", option.Set{Keep: new(1), Rollout: new(tomlfile.Word("5"))}, "1 2@5", ""},
		{"another channel keeps its file", "1", "1 2", option.Set{Keep: new(1), Channel: "beta"}, "1 2", ""},

		{"another image under a version", "1", "2 1=b", option.Set{}, "1", "has another image"},
		{"keeping nothing", "1", "2", option.Set{Keep: new(0)}, "1", "--keep must be"},
		{"too wide a rollout", "1", "2", option.Set{Rollout: new(tomlfile.Word("101"))}, "1", "--rollout cannot be"},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newBench(t)
			testkit.Check(t, b.publish(option.Set{}, c.before))
			wantError(t, b.publish(c.options, c.added), c.refusal)
			if got := b.published(); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestPublishingAgainKeepsTheRolloutAndTheDeltas(t *testing.T) {
	b := newBench(t)
	testkit.Check(t, b.publish(option.Set{}, "1 2"))
	testkit.Check(t, b.publish(option.Set{Deltas: 1, Rollout: new(tomlfile.Word("5"))}, "3"))
	testkit.Check(t, b.publish(option.Set{Deltas: 2}, "3"))
	if got := b.published(); got != "1 2 3<2<1@5" {
		t.Error(got)
	}
}

func TestAnotherKeysIndexIsLeftAlone(t *testing.T) {
	b := newBench(t)
	testkit.Check(t, b.publish(option.Set{}, "1"))
	wantError(t, b.publish(option.Set{Key: newBench(t).key}, "2"), "name the key that signed it with --trust")
	if got := b.published(); got != "1" {
		t.Error(got)
	}
}

func TestOnlyStoredFilesHaveAPath(t *testing.T) {
	for address, want := range map[string]string{
		storedURL("1+a.twb"):                "www/bundles/1+a.twb",
		"https://example.com/bundles/1.twb": "",
		"bundles/../index.json":             "",
		"1.twb":                             "",
	} {
		if got := (store{"www"}).path(channel.File{URL: address}); got != want {
			t.Errorf("%s: got %q, want %q", address, got, want)
		}
	}
}
