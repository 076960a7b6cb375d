package update

import (
	"encoding/json"
	"go/ast"
	"go/doc"
	"go/parser"
	"go/token"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/install/status"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// fill leaves no part of a value zero.
func fill(v reflect.Value) {
	switch v.Kind() {
	case reflect.Struct:
		if v.Type() == reflect.TypeFor[time.Time]() {
			v.Set(reflect.ValueOf(time.Unix(1, 0)))
			return
		}
		for _, field := range v.Fields() {
			fill(field)
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem())
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	case reflect.Array:
		fill(v.Index(0))
	case reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		fill(key)
		fill(value)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case reflect.Func:
		v.Set(reflect.MakeFunc(v.Type(), nil))
	case reflect.String:
		v.SetString("x")
	case reflect.Bool:
		v.SetBool(true)
	default:
		v.Set(reflect.ValueOf(1).Convert(v.Type()))
	}
}

func TestStatusIsCopiedWhole(t *testing.T) {
	var empty, full status.Status
	fill(reflect.ValueOf(&full).Elem())
	for _, inner := range []status.Status{empty, full} {
		want, _ := json.Marshal(inner)
		if got, _ := json.Marshal(publicStatus(inner)); string(got) != string(want) {
			t.Errorf("got %s\nwant %s", got, want)
		}
	}
}

func TestInstallOptionsAreCopiedWhole(t *testing.T) {
	var options InstallOptions
	fill(reflect.ValueOf(&options).Elem())
	for field, value := range reflect.ValueOf(options.internal()).Fields() {
		isForRecovery := field.Name == "SystemOnly" || field.Name == "Assumed"
		if value.IsZero() != isForRecovery {
			t.Errorf("%s is not passed on", field.Name)
		}
	}
}

func TestDocumentationShowsEveryField(t *testing.T) {
	files := token.NewFileSet()
	var sources []*ast.File
	names, _ := filepath.Glob("*.go")
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return strings.HasSuffix(name, "_test.go") }) {
		source, err := parser.ParseFile(files, name, nil, parser.ParseComments)
		testkit.Check(t, err)
		sources = append(sources, source)
	}
	documentation, err := doc.NewFromFiles(files, sources, "update")
	testkit.Check(t, err)
	for _, documented := range documentation.Types {
		if documented.Name == "HTTPSettings" {
			for field := range reflect.TypeFor[HTTPSettings]().Fields() {
				if field.IsExported() && !strings.Contains(documented.Doc, field.Name) {
					t.Errorf("the comment on HTTPSettings lacks %s", field.Name)
				}
			}
		} else if documented.Decl.Specs[0].(*ast.TypeSpec).Assign.IsValid() {
			t.Errorf("%s is an alias, so its documentation shows no field", documented.Name)
		}
	}
}
