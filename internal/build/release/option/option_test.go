package option

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
)

func TestEveryFieldIsTagged(t *testing.T) {
	kinds := []string{"", pathFile, pathOutput, pathKey, pathBoard, pathLoader, pathCopy, pathRecipient, pathSource, pathSearched}
	for field := range reflect.TypeFor[Set]().Fields() {
		key, name := field.Tag.Get("toml"), Name(field.Tag.Get("name"))
		first, _ := name.field()
		switch {
		case key == "":
			t.Errorf(`%s needs a key or toml:"-", or [build] would take its Go name`, field.Name)
		case key == "-" && name == "":
			t.Errorf("nothing can set %s", field.Name)
		case name != "" && first.Name != field.Name:
			t.Errorf("%s and %s have the same name", first.Name, field.Name)
		case !slices.Contains(kinds, field.Tag.Get("path")):
			t.Errorf("%s has an unknown kind of path", field.Name)
		}
	}
}

func TestMapPaths(t *testing.T) {
	for _, c := range []struct{ given, want Set }{
		{Set{Key: "a.key", Out: "out", Cmdline: "a/b"}, Set{Key: "p/a.key", Out: "p/out", Cmdline: "a/b"}},
		{Set{Key: "PKCS11:token=a"}, Set{Key: "PKCS11:token=a"}},
		{Set{Board: "uefi"}, Set{Board: "uefi"}},
		{Set{Board: "mine.toml"}, Set{Board: "p/mine.toml"}},
		{Set{Kernel: "Image", DeviceTree: "a.dtb"}, Set{Kernel: "Image", DeviceTree: "a.dtb"}},
		{Set{Loaders: []string{"a", "spl=b", "c/d=e"}}, Set{Loaders: []string{"p/a", "spl=p/b", "p/c/d=e"}}},
		{Set{BootFiles: []string{"a:b"}}, Set{BootFiles: []string{"p/a:b"}}},
	} {
		c.given.MapPaths(func(path string) string { return filepath.Join("p", path) })
		if !reflect.DeepEqual(c.given, c.want) {
			t.Errorf("got %+v\nwant %+v", c.given, c.want)
		}
	}
}

func TestInputsHaveEachFileAndNoOutput(t *testing.T) {
	s := Set{Out: "out", Publish: "www", Keys: []string{"k"}, Loaders: []string{"spl=l"}, BootFiles: []string{"b:c"}}
	for name, want := range map[string]bool{"k": true, "l": true, "b": true, "out": false, "www": false} {
		if slices.Contains(s.Inputs(), name) != want {
			t.Errorf("%s: the inputs are %q", name, s.Inputs())
		}
	}
}

func TestTheCallerSpells(t *testing.T) {
	asKey := func(name Name) string {
		if name.Key() == "" {
			return name.String()
		}
		return name.Key()
	}
	inner := Errorf("add %s", Name("loader"))
	for want, err := range map[string]error{
		"add build.loaders":               inner,
		"disk: add build.loaders, please": fmt.Errorf("disk: %w, please", inner),
		"add build.loaders or build.dtb":  Errorf("%w or %s", inner, Name("dtb")),
		"add --replace":                   Errorf("add %s", Name("replace")),
		"--dtb is not there":              Errorf("%s is not there", "--dtb"),

		"build.board and build.modules, 5% of --layout": Recognise(errors.New("--board and --module, 5% of --layout")),
		"a--arch.tar: use `x --arch` or build.arch":     Recognise(errors.New("a--arch.tar: use `x --arch` or --arch")),
	} {
		if got := Spell(err, asKey); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if inner.Error() != "add --loader" {
		t.Error(inner)
	}
}

func TestMessagesKeepTheirClass(t *testing.T) {
	for _, c := range []struct {
		err      error
		isMisuse bool
	}{
		{Errorf("%w", fs.ErrNotExist), false},
		{Recognise(fmt.Errorf("%w: use --arch", fs.ErrNotExist)), false},
		{Errorf("delta: %w", Misusef("%w", fs.ErrNotExist)), true},
	} {
		if !errors.Is(c.err, fs.ErrNotExist) || IsMisuse(c.err) != c.isMisuse {
			t.Errorf("%v has lost its cause or its class", c.err)
		}
	}
}
