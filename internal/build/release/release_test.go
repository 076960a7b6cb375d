package release

import (
	"bytes"
	"cmp"
	"crypto"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/disk"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/initramfs/archive"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/build/rootfs"
	"github.com/twinboot/twinboot/internal/build/signkey"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// A bench has a key, and makes small bundles in a folder.
type bench struct {
	*testing.T
	dir     string
	key     string
	trusted keys.Ring
}

func newBench(t *testing.T) *bench {
	b := &bench{T: t, dir: t.TempDir()}
	b.key = b.path("release.key")
	_, err := signkey.Generate(b.path("release"), false)
	testkit.Check(t, err)
	b.trusted, err = keys.Load(b.path("release.pub"))
	testkit.Check(t, err)
	return b
}

func (b *bench) path(name string) string { return filepath.Join(b.dir, name) }

func (b *bench) console() Console {
	return Console{
		Say:      b.Logf,
		Warn:     func(warning error) { b.Log(warning) },
		Progress: func(string, string, int64, int64) {},
	}
}

// bundle writes a release, whose image follows from seed.
func (b *bench) bundle(name string, release manifest.Manifest, seed byte) string {
	signer, err := signkey.Load(b.key)
	testkit.Check(b, err)
	release.Compatible = cmp.Or(release.Compatible, "acme")
	var content bytes.Buffer
	testkit.Check(b, bundle.Write(b.Context(), &content, bundle.WriteOptions{
		Release: release, Image: testkit.Section(testkit.Random(seed, 16<<10)),
		Signers: []crypto.Signer{signer}, Quick: true,
	}))
	return testkit.WriteFile(b, b.path(name), content.Bytes())
}

// wantError fails unless err has the text, or for "" is nil.
func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if (err == nil) != (text == "") || err != nil && !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want %q", err, text)
	}
}

// Fill goes by names, which the compiler cannot check.
func TestEachOptionOfAStepIsInTheSet(t *testing.T) {
	for step, setByHand := range map[reflect.Type][]string{
		reflect.TypeFor[disk.Options]():    {"Config", "BlockMap"},
		reflect.TypeFor[archive.Options](): {"Config", "Programs", "Files", "StickDrivers", "InstallerPlan", "HelperDir"},
		reflect.TypeFor[rootfs.Options]():  {"Stdin", "TempDir", "ARMVersion", "DeviceBoard"},
	} {
		// Fill panics if a field's type differs from the option's.
		new(option.Set).Fill(reflect.New(step).Interface())
		for field := range step.Fields() {
			if !field.IsExported() || field.Type.Kind() == reflect.Func {
				continue
			}
			_, isOption := reflect.TypeFor[option.Set]().FieldByName(field.Name)
			if isOption == slices.Contains(setByHand, field.Name) {
				t.Errorf("%v.%s must be either a field of option.Set, or set by hand", step, field.Name)
			}
		}
	}
}

func TestAnOutputNeverReplacesTheKey(t *testing.T) {
	b := newBench(t)
	old := b.bundle("1.twb", manifest.Manifest{Version: "1"}, 1)
	options := option.Set{Keys: []string{b.key}, Out: b.key, Compatible: "acme", Version: "2", Root: old, From: old}
	for name, err := range map[string]error{
		"bundle": BundleRoot(t.Context(), b.console(), options),
		"strux":  BundleStrux(t.Context(), b.console(), options),
		"delta":  Delta(t.Context(), b.console(), options),
		"sign":   Sign(t.Context(), b.console(), options, old),
	} {
		if !option.IsMisuse(err) || !strings.Contains(err.Error(), "would replace an input") {
			t.Errorf("%s: %v", name, err)
		}
	}
}
