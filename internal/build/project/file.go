package project

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/base/tomlfile"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/unlocking"
)

// A table is a table of TOML, whose keys count in any case.
type table map[string]any

func (t table) spelling(key string) string {
	for name := range t {
		if strings.EqualFold(name, key) {
			return name
		}
	}
	return key
}

// at returns the value of a key like "build.out", or nil.
func (t table) at(key string) any {
	if first, rest, isNested := strings.Cut(key, "."); isNested {
		return t.below(first).at(rest)
	}
	return t[t.spelling(key)]
}

// below returns nil unless the key has a table.
func (t table) below(key string) table {
	inner, _ := t[t.spelling(key)].(map[string]any)
	return inner
}

// with merges tables key by key. Any other value is replaced whole.
func (t table) with(other table) map[string]any {
	merged := table{}
	maps.Copy(merged, t)
	for key, value := range other {
		if inner := other.below(key); inner != nil {
			value = t.below(key).with(inner)
		}
		merged[merged.spelling(key)] = value
	}
	return merged
}

// A file is a project's file, with all its variants.
type file struct {
	path, content string
	top           table
	lines         tomlfile.Lines
}

// settings is what the common part and each variant may have.
type settings struct {
	config.Board
	config.Policy
	FwEnvConfig string     `toml:"fw_env_config"`
	Build       option.Set `toml:"build"`
}

// readFile checks the keys and the types of every variant, so that a mistake shows whichever is built.
func readFile(path string) (*file, error) {
	content, err := text.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%w: start a project with `twinboot init`", err)
	}
	var document struct {
		settings
		Variants map[string]settings `toml:"variant"`
	}
	unknown, err := tomlfile.Decode(path, content, &document)
	if err != nil {
		return nil, err
	}
	if len(unknown) > 0 {
		return nil, explainUnknown(unknown[0])
	}
	f := &file{path: path, content: content, lines: tomlfile.FindLines(content)}
	for name := range document.Variants {
		// The name becomes a folder's.
		if err := manifest.CheckName(strings.ToLower(name)); err != nil {
			return nil, fmt.Errorf("%s:%d: variant: %w", path, f.lines.Of("variant."+name), err)
		}
	}
	return f, toml.Unmarshal([]byte(content), &f.top)
}

// explainUnknown recognises a key in the wrong table, as when it has been added at the end of the file.
func explainUnknown(message string) error {
	place, rest, _ := strings.Cut(message, `: unknown key "`)
	path, _, _ := strings.Cut(rest, `"`)
	parts, top := strings.Split(path, "."), ""
	if len(parts) > 2 && strings.EqualFold(parts[0], "variant") {
		top, parts = "variant."+parts[1], parts[2:]
	}
	isInBuild, last := len(parts) > 1 && strings.EqualFold(parts[0], "build"), parts[len(parts)-1]
	switch key := strings.Join(parts[1:], "."); {
	case isInBuild && strings.EqualFold(key, "channel"):
		return fmt.Errorf("%s: the channel that a build goes to is publish_channel, and that of the devices is in [channel]", place)
	case isInBuild && strings.EqualFold(key, "filesystems"):
		return fmt.Errorf("%s: what the root becomes is filesystem, and what devices can mount is filesystems, outside [build]", place)
	case isInBuild && isKeyOf(new(config.Config), key) && top == "":
		return fmt.Errorf("%s: %s is a setting of the device, and not of [build]: move it above the first [table]", place, key)
	case isInBuild && isKeyOf(new(config.Config), key):
		return fmt.Errorf("%s: %s is a setting of the device: move it to [%s]", place, key, top)
	case !isInBuild && isKeyOf(new(option.Set), last):
		return fmt.Errorf("%s: %s is a setting of the build: move it to [%s]", place, last, strings.TrimPrefix(top+".build", "."))
	}
	return errors.New(message)
}

func isKeyOf(target any, key string) bool {
	if key == "" || strings.ContainsAny(key, " =") {
		return false
	}
	// A key that is known either takes an empty table, or fails by its type.
	unknown, err := tomlfile.Decode("", key+" = {}", target)
	return err != nil || len(unknown) == 0
}

func (f *file) variants() []string { return slices.Sorted(maps.Keys(f.top.below("variant"))) }

// textOf returns a file that has a variant's settings in place of the common ones.
func (f *file) textOf(variant string) (string, error) {
	if variant == "" {
		return f.content, nil
	}
	if f.top.below("variant").below(variant) == nil {
		return "", fmt.Errorf("%s has no [variant.%s]: %s", f.path, variant, text.Nearest(variant, f.variants()))
	}
	content, err := toml.Marshal(f.merged(variant))
	return string(content), err
}

// notInherited has, for keys of a variant, the keys of the common [build] that would then be for other devices.
var notInherited = map[string][]string{
	"build.key":        {"signer", "signer_key", "also_sign"},
	"build.signer":     {"key", "signer_key", "also_sign"},
	"build.fit_key":    {"fit_signer", "fit_signer_key"},
	"build.fit_signer": {"fit_key", "fit_signer_key"},
	"build.publish":    {"previous"},
	"channel.url":      {"previous"},
	"channel.name":     {"publish_channel"},
}

func (f *file) merged(variant string) table {
	own := f.top.below("variant").below(variant)
	merged := table(f.top.with(own))
	delete(merged, merged.spelling("variant"))
	build := table(merged.below("build").with(nil))
	for cause, keys := range notInherited {
		for _, key := range keys {
			if f.sets(variant, cause) && !f.sets(variant, "build."+key) {
				delete(build, build.spelling(key))
			}
		}
	}
	merged[merged.spelling("build")] = map[string]any(build)
	method, data := own.at("data.encrypt"), table(merged.below("data").with(nil))
	if method == "" {
		delete(merged, merged.spelling("data"))
	} else if method != nil && !strings.EqualFold(fmt.Sprint(method), unlocking.Helper) {
		delete(data, data.spelling("helper"))
		merged[merged.spelling("data")] = map[string]any(data)
	}
	return merged
}

func (f *file) sets(variant, key string) bool {
	return f.top.below("variant").below(variant).at(key) != nil
}

// audience says which devices a variant's releases are published to.
func (f *file) audience(variant string) string {
	t := f.merged(variant)
	channel := cmp.Or(t.at("build.publish_channel"), t.at("channel.name"), any(config.Default().Channel.Name))
	return fmt.Sprintf("%q %q %q", t.at("compatible"), t.at("build.publish"), channel)
}

// ambiguity returns a key by which a variant's release differs from the common one, if it goes to the same devices.
func (f *file) ambiguity(variant string) string {
	if variant == "" || f.audience(variant) != f.audience("") {
		return ""
	}
	leaveTheContent := []string{
		"key", "signer", "signer_key", "also_sign", "trust", "encrypt_to", "decrypt_with", "out", "previous", "deltas",
		"patches", "quick", "sbom", "package_list", "publish", "publish_channel", "rollout", "notes", "keep", "serial",
	}
	own := f.top.below("variant").below(variant)
	for _, key := range slices.Sorted(maps.Keys(own)) {
		if !strings.EqualFold(key, "build") && !strings.EqualFold(key, "compatible") {
			return key
		}
	}
	for _, key := range slices.Sorted(maps.Keys(own.below("build"))) {
		if !slices.Contains(leaveTheContent, strings.ToLower(key)) {
			return "build." + key
		}
	}
	return ""
}

func (f *file) lineOf(variant, key string) int {
	if variant != "" && f.sets(variant, key) {
		key = "variant." + variant + "." + key
	}
	return f.lines.Of(key)
}

// allKeys passes over a variant that cannot be read here, as when its files are another team's.
func (f *file) allKeys() (all keys.Set) {
	for _, variant := range append(f.variants(), "") {
		content, _ := f.textOf(variant)
		conf, _ := config.Read(replaced{config.Host, f.path, content}, f.path, config.Default())
		all = append(all, conf.Keys.Set...)
	}
	return all
}

// replaced gives one of some files another content.
type replaced struct {
	config.Files
	path, content string
}

func (r replaced) ReadFile(name string) ([]byte, error) {
	if name == r.path {
		return []byte(r.content), nil
	}
	return r.Files.ReadFile(name)
}
