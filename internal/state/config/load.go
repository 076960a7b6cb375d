package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"

	"github.com/pelletier/go-toml/v2"

	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/base/tomlfile"
	"github.com/twinboot/twinboot/internal/format/fwenv"
	"github.com/twinboot/twinboot/internal/format/keys"
)

// Files is where a configuration is read from: this machine, or some image.
type Files interface {
	ReadFile(name string) ([]byte, error)
	// List returns the names in a directory, sorted, and none for anything else.
	List(name string) ([]string, error)
}

// Host is this machine's files.
var Host Files = host{}

type host struct{}

func (host) ReadFile(name string) ([]byte, error) { return text.ReadSmall(name) }
func (host) List(name string) ([]string, error)   { return inroot.List(name) }

// File is a configuration as read from a file.
type File struct {
	Config
	// SetsKeys is true if the file itself lists keys.
	SetsKeys bool
	// Ignored describes settings that had no effect. A device goes on without
	// them, since they may be meant for a newer release.
	Ignored []string
}

// Load reads a file of this machine, and refuses what it does not know.
func Load(path string) (Config, error) { return LoadFrom(Host, path) }

// LoadFrom is Load for other files than this machine's.
func LoadFrom(files Files, path string) (Config, error) {
	file, err := Read(files, path, Default())
	if err == nil && len(file.Ignored) > 0 {
		err = errors.New(file.Ignored[0])
	}
	if err == nil {
		if err = file.loadFwEnv(files, filepath.Dir(path)); err != nil {
			err = fmt.Errorf("%s: %w", path, err)
		}
	}
	return file.Config, err
}

// Read applies a file over base.
func Read(files Files, path string, base Config) (File, error) {
	raw, err := files.ReadFile(path)
	if err != nil {
		return File{}, fmt.Errorf("configuration: %w", err)
	}
	content, err := text.Decode(raw)
	if err != nil {
		return File{}, fmt.Errorf("%s: %w", path, err)
	}
	// The contract decides the defaults of other keys.
	var first struct{ Contract string }
	if toml.Unmarshal([]byte(content), &first) == nil && first.Contract != "" && !strings.EqualFold(first.Contract, base.Contract) {
		base = base.Under(strings.ToLower(first.Contract))
	}
	file := File{Config: base}
	file.KeyFiles = nil
	// The decoder would write into the lists that base shares with its caller.
	lists := []*[]string{
		&file.Filesystems, &file.Root.Persist, &file.Root.Direct, &file.Root.Identity, &file.Root.Follow, &file.Data.Escrow,
		&file.Reset.Keep, &file.HTTP.Headers, &file.HTTP.Cookies, &file.Health.Checks, &file.Health.Units, &file.Web.Hosts,
	}
	for _, list := range slices.AppendSeq(lists, maps.Values(file.Hooks.lists())) {
		*list = slices.Clone(*list)
	}
	file.Slots, file.SingleSlots, file.Handlers = maps.Clone(file.Slots), maps.Clone(file.SingleSlots), maps.Clone(file.Handlers)
	file.Bootloaders = maps.Clone(file.Bootloaders)
	for name, l := range file.Bootloaders {
		l.Offsets = slices.Clone(l.Offsets)
		file.Bootloaders[name] = l
	}
	if file.Ignored, err = tomlfile.Decode(path, content, &file.Config); err != nil {
		return File{}, err
	}
	file.SetsKeys = file.KeyFiles != nil
	if file.SetsKeys {
		file.Keys, err = readKeys(files, filepath.Dir(path), file.KeyFiles)
	}
	if err == nil {
		err = cmp.Or(file.carry(files, filepath.Dir(path)), file.check())
	}
	if err != nil {
		// A misspelt key is the likelier cause of a missing one.
		return File{}, fmt.Errorf("%s", strings.Join(append(file.Ignored, path+": "+err.Error()), "; "))
	}
	return file, nil
}

// Layer applies a root image's own file, if it has one, over the configuration
// baked into the initramfs. On an error, the result is the baked one.
func Layer(files Files, path string, baked Config) (File, error) {
	if _, err := files.ReadFile(path); errors.Is(err, fs.ErrNotExist) {
		return File{Config: baked}, nil
	}
	file, err := Read(files, path, baked)
	if err == nil && file.Compatible != baked.Compatible {
		err = fmt.Errorf("%s: compatible is %q, and this device is %q", path, file.Compatible, baked.Compatible)
	}
	if err != nil {
		return File{Config: baked}, err
	}
	if !reflect.DeepEqual(file.Board, baked.Board) {
		file.Ignored = append(file.Ignored, path+": it changes settings that are fixed when the initramfs is built")
	}
	file.Board = baked.Board
	return file, nil
}

// Bake returns the files of a directory that stands for the configuration and all that it brings.
func (c Config) Bake() (map[string][]byte, error) {
	const keysName = "keys.pub"
	files := map[string][]byte{keysName: c.Keys.PEM()}
	c.KeyFiles, c.Build, c.Variants = []string{keysName}, nil, nil
	if !c.IsAdopted() {
		c.Contract = "" // A twinctl from before that key may be in the other slot.
	}
	if c.FwEnv != nil {
		c.FwEnvConfig = "fw_env.config"
		files[c.FwEnvConfig] = fwenv.Format(c.FwEnv)
	}
	for i, name := range c.carriedNames() {
		if content, ok := c.HTTP.carried[*name]; ok {
			*name = fmt.Sprint("http-", i)
			files[*name] = content
		}
	}
	var err error
	files[filepath.Base(Path)], err = toml.Marshal(c)
	return files, err
}

func readKeys(files Files, dir string, names []string) (all keys.Ring, _ error) {
	for _, name := range names {
		ring, err := readKeyFileOrFolder(files, relativeTo(dir, name))
		if err != nil {
			return keys.Ring{}, fmt.Errorf("keys: %w", err)
		}
		all = all.With(ring)
	}
	return all, nil
}

func readKeyFileOrFolder(files Files, name string) (all keys.Ring, _ error) {
	paths := []string{name}
	if entries, _ := files.List(name); len(entries) > 0 {
		paths = nil
		for _, entry := range entries {
			// An editor's backup must not keep a retired key trusted.
			if !strings.HasPrefix(entry, ".") && !strings.HasSuffix(entry, "~") {
				paths = append(paths, filepath.Join(name, entry))
			}
		}
	}
	for _, path := range paths {
		raw, err := files.ReadFile(path)
		if errors.Is(err, syscall.EISDIR) {
			err = fmt.Errorf("%s: a folder of keys needs at least one key file, and no folders in it", path)
		}
		if err != nil {
			return keys.Ring{}, err
		}
		ring, err := keys.Parse(raw)
		if err != nil {
			return keys.Ring{}, fmt.Errorf("%s: %w", path, err)
		}
		all = all.With(ring)
	}
	return all, nil
}
