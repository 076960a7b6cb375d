package archive

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/format/fwenv"
	"github.com/twinboot/twinboot/internal/format/modplan"
	"github.com/twinboot/twinboot/internal/state/config"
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
	own := slices.Clone(conf.Filesystems)
	for _, module := range config.LayoutOf(conf.Board).Modules(o.Arch) {
		if !module.IsOptional {
			own = append(own, module.Name)
		} else if _, err := r.require(module.Name); err != nil && module.Warning != "" {
			o.warn(module.Warning)
		}
	}
	if conf.UsesUBI() {
		own = append(own, "ubi")
	}
	if conf.Root.Overlay != config.OverlayNone || len(conf.Root.Persist) > 0 {
		own = append(own, "overlay")
	}
	if conf.Verity {
		own = append(own, "dm_verity")
		r.plan.Hashers = r.want([]string{"sha256"})
	}
	if conf.EncryptsData() {
		if err := r.planEncryption(conf.Data, o); err != nil {
			return nil, err
		}
	}
	if conf.IsAdopted() && conf.Partitions.Env != "" || len(conf.Slots) > 0 {
		r.want(modplan.FAT())
	}
	if conf.BootMember() != "" {
		own = append(own, config.LoaderOf(conf.Board).Modules()...)
	}
	if files := config.ContractOf(conf.Board).Files; files != nil {
		own = append(own, files.Filesystem)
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
	if conf.UsesUBI() || slices.ContainsFunc(conf.FwEnv, fwenv.Location.IsMTD) {
		// The kernel would ask for these when a driver finds its flash, and nothing here answers.
		r.plan.Always = r.want([]string{"cmdlinepart", "ofpart"})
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
	if o.usesSticks(*conf) {
		r.planSticks(o)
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
	dir := strings.Trim(name, "/") + "/"
	if !found {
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

func (r *resolver) waitsForItself(name string) bool {
	return slices.ContainsFunc(r.plan.Modules[name].Needs, func(need string) bool { return r.waitsFor(need, name, map[string]bool{}) })
}
