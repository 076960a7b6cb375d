package project

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/firstboot"
	"github.com/twinboot/twinboot/packaging"
)

// A service is something of twinboot's that the root's init is to start.
type service struct {
	// name is that of its scripts in package packaging.
	name, unit string
	// id and entry are the first field and the last two of its line in an inittab.
	id, entry string
}

var (
	agentService   = service{"twinboot", "twinboot-agent.service", "tb", "respawn:/usr/bin/twinctl agent"}
	confirmService = service{"twinboot-confirm", "twinboot-confirm.service", "tbok", "once:/usr/bin/twinctl mark-good"}
)

// addStartUp starts the agent, and whatever else is to confirm a release, in the way of the root's init.
func (o *outfit) addStartUp() {
	hasAgent, confirms := inspect.Starts(o.tree)
	if err := o.checkConfirming(confirms); err != nil {
		o.err = cmp.Or(o.err, err)
		return
	}
	if health, deadline := o.Config.Health, o.Config.ConfirmDeadline.Duration; o.init.RunsSystemd() &&
		deadline > 0 && deadline < health.Timeout.Duration+3*health.Settle.Duration {
		o.Warn("confirm_deadline is less than health.timeout and three times health.settle, " +
			"so a device with a unit that never starts may roll back every update: raise it")
	}
	if o.init == inspect.Procd && o.tree.IsLink("/run") {
		o.tree.Remove("/run")
		o.err = cmp.Or(o.err, o.tree.MkdirAll("/run"))
		o.Say("made a folder of the link /run, since procd would mount /tmp over what twinctl needs there")
	}
	needsAgent, needsConfirm := !hasAgent && !confirms, o.Confirm == AtBoot && !confirms
	switch {
	case o.OwnStart:
		o.Say("added nothing that starts twinctl, since own_start says that the root does")
	case needsConfirm && o.init.RunsSystemd():
		o.addService(confirmService)
		o.Say("left the agent out, since a release is to be confirmed without it: install with twinctl")
	default:
		if needsAgent {
			o.addService(agentService)
		}
		if needsConfirm {
			o.addService(confirmService)
		}
	}
	if o.Config.API.DBus {
		o.write("/usr/share/dbus-1/system.d/twinboot.conf", 0o644, packaging.File("dbus/twinboot.conf"))
	}
}

// checkConfirming fails if the setting confirm cannot have its way. confirms is true if the root runs mark-good.
func (o *outfit) checkConfirming(confirms bool) error {
	hasSystemd, health := inspect.MayRunSystemd(o.tree), o.Config.Health
	// Without systemd, the agent has only the health checks to judge a release by.
	agentCannotJudge := o.Confirm == ByAgent && !hasSystemd && !confirms && len(health.Checks) == 0
	hasInit := o.tree.Has("/sbin/init") || strings.Contains(" "+o.Cmdline, " init=")
	switch {
	case !hasInit && o.init == inspect.NixOS:
		return fmt.Errorf("the root has no /sbin/init, so it cannot boot: link that to NixOS's own, "+
			"or add init= to cmdline in [build] of %s", o.ConfigFile)
	case !hasInit && (agentCannotJudge || o.init == inspect.UnknownInit):
		return errors.New("the root has no /sbin/init, so it cannot boot: install an init system in it")
	case agentCannotJudge:
		return fmt.Errorf(`nothing would confirm this release, since the root has no systemd: `+
			`in %s, set health.checks, or confirm = "boot" or "application" in [build]`, o.ConfigFile)
	case o.Confirm == ByApplication && hasSystemd && len(health.Checks)+len(health.Units) == 0:
		return fmt.Errorf("with systemd, the agent would confirm a release before your application does: "+
			"in %s, have health.checks or health.units ask your application", o.ConfigFile)
	}
	return nil
}

func (o *outfit) addService(s service) {
	switch o.init {
	case inspect.Systemd:
		o.addUnit(s.unit, packaging.File("systemd/"+s.unit))
	case inspect.OpenRC:
		o.write("/etc/init.d/"+s.name, 0o755, packaging.File("openrc/"+s.name))
		o.link("/etc/runlevels/default/"+s.name, "/etc/init.d/"+s.name)
	case inspect.Runit:
		o.addRunitService(s.name)
	case inspect.Procd:
		// procd's inittab knows "respawn", but not "once".
		if s == agentService {
			o.addToInittab(s.id, s.entry)
			return
		}
		o.write("/etc/init.d/"+s.name, 0o755, packaging.File("procd/"+s.name))
		o.link("/etc/rc.d/S99"+s.name, "../init.d/"+s.name)
	case inspect.SysV, inspect.BusyBox:
		// Not a script, since init restarts an agent that has ended, and Debian's sysv-rc would not see a new script.
		o.addToInittab(s.id, s.entry)
	case inspect.Scripts:
		o.write("/etc/init.d/S99"+s.name, 0o755, packaging.File("sysvinit/"+s.name+".sh"))
	case inspect.NixOS, inspect.UnknownInit:
		_, command, _ := strings.Cut(s.entry, ":")
		o.err = cmp.Or(o.err, fmt.Errorf("the build cannot add a service to this root's init: "+
			"have the root start `%s`, and if the build does not see that, set own_start = true in [build] of %s",
			command, o.ConfigFile))
	}
}

// systemdDir is not in /etc, where a device's own edits would outlast a release.
func (o *outfit) systemdDir() string {
	if o.tree.Has("/usr/lib/systemd/system/multi-user.target") {
		return "/usr/lib/systemd/"
	}
	return "/lib/systemd/"
}

func (o *outfit) addUnit(name string, content []byte) {
	dir := o.systemdDir() + "system/"
	o.write(dir+name, 0o644, content)
	o.link(dir+"multi-user.target.wants/"+name, "../"+name)
}

// guardFirstBoot does what init does too. An older init does not, and leaves systemd to a first boot if /data fails.
func (o *outfit) guardFirstBoot() {
	if o.init != inspect.Systemd || !firstboot.IsDue(o.tree) {
		return
	}
	files := firstboot.Files(o.tree)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		o.write(o.systemdDir()+name, 0o644, []byte(files[name]))
	}
	o.Say("the root has no machine id, so at a device's first boot systemd enables all that its presets name")
}

func (o *outfit) addRunitService(name string) {
	isFolder := func(dir string) bool { return o.tree.Has(o.tree.Resolve(dir)) }
	i := slices.IndexFunc(inspect.RunitDirs, isFolder)
	if i < 0 {
		o.err = cmp.Or(o.err, fmt.Errorf("the root has runit, but none of %s: "+
			"start twinctl yourself, and set own_start = true in [build] of %s",
			strings.Join(inspect.RunitDirs, ", "), o.ConfigFile))
		return
	}
	dir := "/etc/sv/" + name
	o.write(dir+"/run", 0o755, packaging.File("runit/"+name+".sh"))
	// runsv writes there, and the root may be read-only.
	o.link(dir+"/supervise", "/run/"+name+".supervise")
	o.link(inspect.RunitDirs[i]+"/"+name, dir)
}

func (o *outfit) addToInittab(id, entry string) {
	table, err := o.tree.ReadFile("/etc/inittab")
	o.err = cmp.Or(o.err, err)
	// Only SysV's init gets an id and run levels. BusyBox would take the id for a terminal.
	line := "::" + entry
	if strings.Contains(string(table), ":initdefault:") {
		line = id + ":2345:" + entry
	}
	o.replace("/etc/inittab", fmt.Appendf(table, "\n%s\n", line))
	o.Say("added %s to /etc/inittab", line)
}
