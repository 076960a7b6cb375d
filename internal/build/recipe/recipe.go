// Package recipe reads bundle.toml, which lists a bundle's payloads and where each goes.
package recipe

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/base/tomlfile"
	"github.com/twinboot/twinboot/internal/build/spelling"
	"github.com/twinboot/twinboot/internal/state/config"
)

// FileName is what a directory's recipe is called.
const FileName = "bundle.toml"

type document struct {
	Compatible string           `toml:"compatible"`
	Version    tomlfile.Word    `toml:"version"`
	Floor      tomlfile.Word    `toml:"floor"`
	Payloads   []payload        `toml:"payload"`
	Apps       map[string]hooks `toml:"app"`
}

type payload struct {
	Source string `toml:"source"`
	// One of these says where it goes.
	Slot       string `toml:"slot"`
	SingleSlot string `toml:"single_slot"`
	File       string `toml:"file"`
	Handler    string `toml:"handler"`
	App        string `toml:"app"`
	Bootloader string `toml:"bootloader"`

	Path    string        `toml:"path"`
	Mode    tomlfile.Word `toml:"mode"`
	Version tomlfile.Word `toml:"version"`
}

type hooks struct {
	Activate   string `toml:"activate"`
	Deactivate string `toml:"deactivate"`
}

// Options adjusts how a recipe is read.
type Options struct {
	// Release has the fields that replace the recipe's own, where they are set.
	Release manifest.Manifest
	// Device, if set, is the configuration that the names must fit.
	Device *config.Config
	// TempDir needs room for the archives, unpacked.
	TempDir string
	// OtherSlots names the slots whose images the caller adds to the bundle.
	OtherSlots []string
	// OpenRoot, if set, makes the image of the root from a source of any form.
	OpenRoot func(path string, release manifest.Manifest) (*io.SectionReader, error)
}

// Recipe is a recipe with its sources open. The caller must close it.
type Recipe struct {
	Release manifest.Manifest
	// Root is nil in an incremental bundle.
	Root     *io.SectionReader
	Contents *manifest.Contents
	More     []bundle.Source
	// Inputs has the path of every file that was read.
	Inputs, Warnings []string

	options Options
	path    string
	doc     document
	lines   tomlfile.Lines
	files   []*os.File
	// contents has the files of each application, and why each could not be a hook.
	contents map[string]map[string]error
}

// Load reads a recipe, or the one in a directory.
func Load(path string, options Options) (*Recipe, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = filepath.Join(path, FileName)
	}
	r := &Recipe{options: options, path: path, Inputs: []string{path}, contents: map[string]map[string]error{}}
	for _, step := range []func() error{r.decode, r.readRelease, r.readPayloads, r.checkHooks, r.checkWhole} {
		if err := step(); err != nil {
			r.Close()
			return nil, err
		}
	}
	return r, nil
}

// Close closes the sources.
func (r *Recipe) Close() {
	for _, file := range r.files {
		_ = file.Close()
	}
}

// at gives an error the place of a key.
func (r *Recipe) at(key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s:%d: %w", r.path, r.lines.Of(key), err)
}

func (r *Recipe) decode() error {
	content, err := text.ReadFile(r.path)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: list the payloads there, as docs/payloads.md shows", err)
	} else if err != nil {
		return err
	}
	unknown, err := tomlfile.Decode(r.path, content, &r.doc)
	if err == nil && len(unknown) > 0 {
		err = errors.New(unknown[0])
	}
	if err == nil {
		r.lines = tomlfile.FindLines(content)
	}
	return err
}

func (r *Recipe) readRelease() error {
	given := r.options.Release
	r.Release = manifest.Manifest{Compatible: cmp.Or(given.Compatible, r.doc.Compatible), Version: "0"}
	if err := r.Release.CheckRelease(); err != nil {
		return r.at("compatible", err)
	}
	if d := r.options.Device; d != nil && d.Compatible != r.Release.Compatible {
		return r.at("compatible", fmt.Errorf("the device is not %q: %s",
			r.Release.Compatible, text.Nearest("", []string{d.Compatible})))
	}
	r.Release.Version = cmp.Or(given.Version, string(r.doc.Version))
	if err := r.Release.CheckRelease(); err != nil {
		return r.at("version", fmt.Errorf("%w%s", err, spelling.Respell(r.Release.Version)))
	}
	r.Release.Floor = cmp.Or(given.Floor, string(r.doc.Floor))
	return r.at("floor", r.Release.CheckRelease())
}

// readPayloads puts the slots' images first, and each application's payloads together.
func (r *Recipe) readPayloads() error {
	if n := len(r.doc.Payloads); n == 0 || n > manifest.MaxPayloads {
		return r.at("payload", fmt.Errorf("a bundle has 1 to %d [[payload]] tables, not %d", manifest.MaxPayloads, n))
	}
	for i, p := range r.doc.Payloads {
		if err := r.readPayload(fmt.Sprintf("payload.%d.", i), p); err != nil {
			return err
		}
	}
	rank := func(s bundle.Source) int {
		return slices.IndexFunc(r.More, func(first bundle.Source) bool {
			return s.To != nil && first.To != nil && first.To.Component() == s.To.Component()
		})
	}
	byRank := func(a, b bundle.Source) int { return cmp.Compare(rank(a), rank(b)) }
	// A copy is sorted, since rank reads the order in r.More.
	r.More = slices.SortedStableFunc(slices.Values(r.More), byRank)
	return nil
}

// checkHooks makes sure that each hook is a program of its application.
func (r *Recipe) checkHooks() error {
	for _, name := range slices.Sorted(maps.Keys(r.doc.Apps)) {
		files := r.contents[name]
		if files == nil {
			return r.at("app."+name, fmt.Errorf("no payload goes to the application %q: %s",
				name, text.Nearest(name, slices.Collect(maps.Keys(r.contents)))))
		}
		app := r.doc.Apps[name]
		for _, hook := range [][2]string{{"activate", app.Activate}, {"deactivate", app.Deactivate}} {
			key, file := "app."+name+"."+hook[0], hook[1]
			fault, found := files[path.Clean(file)]
			switch {
			case file == "" || found && fault == nil:
			case found:
				return r.at(key, fmt.Errorf("%s %w", file, fault))
			default:
				hint := text.Nearest(file, slices.Collect(maps.Keys(files)))
				return r.at(key, fmt.Errorf("%s has no file %q: %s", name, file, hint))
			}
		}
	}
	return nil
}

func (r *Recipe) checkWhole() error {
	m := r.Release
	if r.Root != nil {
		m.Payloads = []manifest.Payload{{Name: manifest.RootName}}
	}
	for _, name := range r.options.OtherSlots {
		m.Payloads = append(m.Payloads, manifest.Payload{Name: name})
	}
	for _, s := range r.More {
		m.Payloads = append(m.Payloads, manifest.Payload{Name: s.Name, To: s.To})
	}
	r.warnOfStages()
	err := m.CheckPayloads()
	if err == nil && r.options.Device != nil {
		err = cmp.Or(r.options.Device.CheckPayloads(&m), r.checkBootloaders(r.options.Device.Bootloaders))
	}
	return r.at("payload.0", err)
}

// checkBootloaders refuses a stage that every device would.
func (r *Recipe) checkBootloaders(places map[string]config.Bootloader) error {
	for _, s := range r.More {
		if s.To == nil || s.To.Kind != manifest.ToBootloader {
			continue
		}
		place := places[s.To.Name]
		if room := place.Size.Bytes; room > 0 && s.Image.Size() > room {
			return fmt.Errorf("the bootloader %s has %s, and its place holds %s", s.To.Name, text.Size(s.Image.Size()), text.Size(room))
		}
		if err := config.CheckEMMCStages(places); err != nil && place.EMMC {
			return err
		}
	}
	return nil
}

// warnOfStages only warns, since nothing in the files tells whether two stages of different versions work together.
func (r *Recipe) warnOfStages() {
	var stages []string
	for _, p := range r.doc.Payloads {
		if p.Bootloader != "" {
			stages = append(stages, p.Bootloader)
		}
	}
	if len(stages) > 1 {
		r.Warnings = append(r.Warnings, fmt.Sprintf(
			"the bootloaders are replaced in turn, so after a power cut the new %s may run with the old %s: "+
				"try that on your hardware, or the device may not boot", stages[0], strings.Join(stages[1:], " and ")))
	}
}
