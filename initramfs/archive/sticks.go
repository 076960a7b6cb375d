package archive

import (
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/format/modplan"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
)

func (o Options) usesSticks(conf config.Config) bool { return conf.Recovery || o.InstallerPlan != nil }

// planSticks comes after the board's own drivers, and leaves those out.
func (r *resolver) planSticks(o Options) {
	names := slices.Concat(modplan.USB(), o.StickDrivers)
	if o.InstallerPlan != nil {
		names = append(names, "sr_mod", "vmd", "usbhid", "hid_generic")
	}
	own := len(r.plan.Drivers)
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if !slices.ContainsFunc(r.plan.Drivers, func(d modplan.Driver) bool { return d.Module == name }) {
			_ = r.addDrivers(name)
		}
	}
	r.plan.Drivers, r.plan.ForSticks = r.plan.Drivers[:own], r.plan.Drivers[own:]
	r.want(append(modplan.StickFilesystems(), "ext4"))
	missing := slices.DeleteFunc([]string{"usb_storage", "vfat"}, func(name string) bool {
		_, found := r.lookup(name)
		return found || r.isMonolithic()
	})
	if len(missing) > 0 {
		o.warn("the kernel has no " + strings.Join(missing, " and no ") + ", and so cannot read an ordinary USB stick")
	}
}

func (t tree) addTwinctl(conf config.Config, o Options) error {
	if !o.usesSticks(conf) {
		return nil
	}
	if o.InstallerPlan != nil {
		t.addFile(bootinfo.InstallerPlan, 0o644, o.InstallerPlan)
	}
	return t.addProgram(o, "twinctl", bootinfo.Twinctl)
}
