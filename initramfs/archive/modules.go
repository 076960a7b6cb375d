package archive

import (
	"bytes"
	"compress/gzip"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"

	"github.com/twinboot/twinboot/internal/arch"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/modplan"
	"github.com/twinboot/twinboot/internal/superblock"
)

// A resolver works out the Plan.
type resolver struct {
	*moduleDB
	plan modplan.Plan
}

// require adds a module or an alias with all that it needs, and returns what it stands for.
func (r *resolver) require(name string) ([]string, error) {
	names, found := r.lookup(name)
	if !found && !r.isMonolithic() {
		return nil, fmt.Errorf("module %q is neither in %s nor built into its kernel", name, r.dir)
	}
	for _, name := range names {
		if _, done := r.plan.Modules[name]; done {
			continue
		}
		m := r.modules[name]
		r.plan.Modules[name] = m
		for _, need := range m.Needs {
			if _, err := r.require(need); err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
		}
		m.Before, m.After = r.want(m.Before), r.want(m.After)
		r.plan.Modules[name] = m
	}
	return names, nil
}

// want adds those of the names that the kernel has.
func (r *resolver) want(names []string) (added []string) {
	for _, name := range names {
		found, _ := r.require(name)
		added = append(added, found...)
	}
	return added
}

// planModules resolves twinboot's own modules and the board's. It narrows the
// configuration's file systems to those that the kernel has.
func planModules(o Options, conf *config.Config) (*resolver, error) {
	r := &resolver{moduleDB: &moduleDB{}, plan: modplan.Plan{Modules: map[string]modplan.Module{}}}
	if o.ModulesDir != "" {
		var err error
		if r.moduleDB, err = readModuleDB(o.ModulesDir); err != nil {
			return nil, err
		}
	}
	own := slices.Concat([]string{superblock.Ext4}, conf.Filesystems)
	if conf.Root.Overlay != config.OverlayNone || len(conf.Root.Persist) > 0 {
		own = append(own, "overlay")
	}
	if conf.Verity {
		own = append(own, "dm_verity")
		r.plan.Hashers = r.want([]string{"sha256"})
	}
	if conf.IsAdopted() && conf.Partitions.Env != "" || len(conf.Slots) > 0 {
		r.want(modplan.FAT())
	}
	if conf.Contract == config.ContractStrux {
		own = append(own, "vfat")
	}
	for _, name := range own {
		if _, err := r.require(name); err != nil {
			return nil, fmt.Errorf("%w, and twinboot needs it", err)
		}
	}
	if len(conf.Filesystems) == 0 {
		conf.Filesystems = slices.DeleteFunc(config.AllFilesystems(), func(name string) bool {
			_, err := r.require(name)
			return err != nil
		})
	}
	for _, name := range o.Modules {
		if r.isMonolithic() {
			return nil, fmt.Errorf("module %q cannot be added, because no modules were given: use --modules-dir", name)
		}
		names, err := r.require(name)
		if err != nil {
			return nil, err
		}
		r.plan.Always = append(r.plan.Always, names...)
	}
	for _, name := range o.Drivers {
		if err := r.addDrivers(name); err != nil {
			return nil, err
		}
	}
	// Soft dependencies may form a circle, in which each module would wait for the next.
	for _, name := range slices.Sorted(maps.Keys(r.plan.Modules)) {
		m := r.plan.Modules[name]
		m.Before = slices.DeleteFunc(slices.Clone(m.Before), func(soft string) bool { return r.waitsFor(soft, name, map[string]bool{}) })
		r.plan.Modules[name] = m
	}
	for _, name := range slices.Sorted(maps.Keys(r.plan.Modules)) {
		if r.waitsForItself(name) {
			return nil, fmt.Errorf("module %q depends on itself: run depmod again", name)
		}
	}
	return r, nil
}

// addDrivers adds a module, or those in a directory, with the devices that each serves.
func (r *resolver) addDrivers(name string) error {
	names, found := r.lookup(name)
	if dir := strings.Trim(name, "/") + "/"; !found {
		for module, file := range r.files {
			if strings.Contains("/"+file, "/"+dir) {
				names, found = append(names, module), true
			}
		}
	}
	before := len(r.plan.Drivers)
	for _, a := range r.aliases {
		if slices.Contains(names, a.module) && strings.Contains(a.pattern, ":") {
			if _, err := r.require(a.module); err != nil {
				return err
			}
			// To init's matcher a slash would be special.
			r.plan.Drivers = append(r.plan.Drivers, modplan.Driver{Alias: strings.ReplaceAll(a.pattern, "/", "_"), Module: a.module})
		}
	}
	switch {
	case !found:
		return fmt.Errorf("driver %q is neither a module nor a directory in %s, nor built into its kernel", name, r.dir)
	case len(names) > 0 && len(r.plan.Drivers) == before:
		return fmt.Errorf("driver %q names no device that it serves: add it with --module", name)
	}
	return nil
}

func (r *resolver) waitsFor(name, other string, seen map[string]bool) bool {
	if name == other || seen[name] {
		return name == other
	}
	seen[name] = true
	m := r.plan.Modules[name]
	return slices.ContainsFunc(slices.Concat(m.Needs, m.Before), func(next string) bool { return r.waitsFor(next, other, seen) })
}

// addModules adds the planned modules, unpacked, and their firmware.
func (t tree) addModules(r *resolver, o Options) error {
	for _, name := range slices.Sorted(maps.Keys(r.plan.Modules)) {
		file := filepath.Join(r.dir, r.files[name])
		content, err := readUnpacked(file)
		if err != nil {
			return fmt.Errorf("module %q: %w", name, err)
		}
		if err := arch.CheckELF(bytes.NewReader(content), o.Arch); err != nil {
			return fmt.Errorf("module %q (%s) %w", name, file, err)
		}
		info, err := moduleInfo(content)
		if err != nil {
			return fmt.Errorf("module %q (%s): %w", name, file, err)
		}
		if r.plan.Release == "" && len(info["vermagic"]) > 0 {
			r.plan.Release, _, _ = strings.Cut(info["vermagic"][0], " ")
		}
		t.addFile(r.plan.File(name), 0o644, content)
		for _, firmware := range info["firmware"] {
			if found, err := t.addFirmware(o.firmwareDir(), firmware); err != nil {
				return err
			} else if !found {
				o.warn(fmt.Sprintf("module %q may need the firmware %s, which is not in %s", name, firmware, o.firmwareDir()))
			}
		}
	}
	return nil
}

func (r *resolver) waitsForItself(name string) bool {
	return slices.ContainsFunc(r.plan.Modules[name].Needs, func(need string) bool { return r.waitsFor(need, name, map[string]bool{}) })
}

func moduleInfo(module []byte) (map[string][]string, error) {
	file, err := elf.NewFile(bytes.NewReader(module))
	if err != nil || file.Section(".modinfo") == nil {
		return nil, errors.New("it is not a kernel module")
	}
	fields, err := file.Section(".modinfo").Data()
	info := map[string][]string{}
	for field := range strings.SplitSeq(string(fields), "\x00") {
		key, value, _ := strings.Cut(field, "=")
		info[key] = append(info[key], value)
	}
	return info, err
}

// addFirmware takes a name, which may be a pattern.
func (t tree) addFirmware(dir, pattern string) (found bool, err error) {
	for _, suffix := range []string{".xz", ".zst", ""} {
		matches, _ := fs.Glob(os.DirFS(dir), pattern+suffix)
		for _, name := range matches {
			content, err := readUnpacked(filepath.Join(dir, name))
			if err != nil {
				return false, fmt.Errorf("firmware: %w", err)
			}
			found = true
			t.addFile("/lib/firmware/"+strings.TrimSuffix(strings.TrimSuffix(name, ".xz"), ".zst"), 0o644, content)
		}
	}
	return found, nil
}

// readUnpacked decompresses a file by its name. The archive is compressed as a
// whole, which is smaller and spares init a decompressor.
func readUnpacked(path string) ([]byte, error) {
	packed, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var reader io.Reader = bytes.NewReader(packed)
	switch filepath.Ext(path) {
	case ".gz":
		reader, err = gzip.NewReader(reader)
	case ".xz":
		reader, err = xz.NewReader(reader)
	case ".zst":
		reader, err = zstd.NewReader(reader, zstd.WithDecoderConcurrency(1))
	}
	var content []byte
	if err == nil {
		content, err = io.ReadAll(reader)
	}
	if err != nil {
		return nil, fmt.Errorf("unpack %s: %w", path, err)
	}
	return content, nil
}
