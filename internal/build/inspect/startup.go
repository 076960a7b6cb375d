package inspect

import (
	"bytes"
	"path"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/state/config"
)

// Init is the way in which a root starts its services.
type Init int

// The kinds of Init.
const (
	UnknownInit Init = iota
	Systemd
	// NixOS runs systemd behind a script, and reads units only from its store.
	NixOS
	Runit
	OpenRC
	Procd
	// SysV and BusyBox read /etc/inittab.
	SysV
	BusyBox
	// Scripts is a BusyBox without an inittab, which runs /etc/init.d/rcS.
	Scripts
)

// RunsSystemd reports whether the agent can ask systemd how the system is.
func (i Init) RunsSystemd() bool { return i == Systemd || i == NixOS }

var systemdPaths = []string{"/lib/systemd/systemd", "/usr/lib/systemd/systemd"}

// InitOf goes by /sbin/init first, since a root often has files of init systems that it does not run.
func InitOf(root config.Files) Init {
	own, _ := root.ReadFile("/sbin/init")
	isOwn := func(name string) bool {
		program, _ := root.ReadFile(name)
		return len(own) > 0 && bytes.Equal(own, program)
	}
	table, tableErr := root.ReadFile("/etc/inittab")
	runsOpenRC := isOwn("/sbin/openrc-init") || isOwn("/usr/bin/openrc-init") ||
		bytes.Contains(table, []byte("openrc")) || Mentions(root, "/etc/init.d/rcS", "openrc")
	switch {
	case slices.ContainsFunc(systemdPaths, isOwn):
		return Systemd
	case len(nixUnitDirs(root)) > 0 && (tableErr != nil || has(root, "/etc/NIXOS")):
		return NixOS
	case slices.ContainsFunc([]string{
		"/sbin/runit-init", "/sbin/runit", "/usr/bin/runit-init", "/lib/runit/runit-init", "/usr/lib/runit/runit-init",
	}, isOwn):
		return Runit
	case has(root, "/sbin/procd"):
		return Procd
	case runsOpenRC && has(root, "/sbin/openrc-run"):
		return OpenRC
	case bytes.Contains(table, []byte(":initdefault:")):
		return SysV
	case tableErr == nil:
		return BusyBox
	case has(root, "/etc/init.d/rcS"):
		return Scripts
	}
	return UnknownInit
}

// MayRunSystemd is true too of a root whose init is some script, which may end by starting systemd.
func MayRunSystemd(root config.Files) bool {
	kind := InitOf(root)
	hasSystemd := slices.ContainsFunc(systemdPaths, func(name string) bool { return has(root, name) })
	return kind.RunsSystemd() || kind == UnknownInit && hasSystemd
}

func has(root config.Files, name string) bool {
	_, err := root.ReadFile(name)
	return err == nil
}

// Mentions reports whether a file of a root has any of some words.
func Mentions(root config.Files, name string, words ...string) bool {
	content, _ := root.ReadFile(name)
	return slices.ContainsFunc(words, func(word string) bool { return bytes.Contains(content, []byte(word)) })
}

// entries returns the paths of what is in some folders.
func entries(root config.Files, dirs ...string) (paths []string) {
	for _, dir := range dirs {
		names, _ := root.List(dir)
		for _, name := range names {
			paths = append(paths, path.Join(dir, name))
		}
	}
	return paths
}

func nixUnitDirs(root config.Files) []string {
	return slices.DeleteFunc(entries(root, "/nix/store"), func(name string) bool {
		return !strings.HasSuffix(name, "-system-units")
	})
}

// enabledUnits returns the links by which systemd starts units.
func enabledUnits(root config.Files) []string {
	dirs := append(nixUnitDirs(root), "/etc/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system")
	lists := slices.DeleteFunc(entries(root, dirs...), func(name string) bool {
		return path.Ext(name) != ".wants" && path.Ext(name) != ".requires"
	})
	return entries(root, lists...)
}

// RunitDirs are the places where runit's distributions keep the services that start at boot.
var RunitDirs = []string{"/etc/runit/runsvdir/default", "/etc/service", "/var/service", "/service"}

// startUpFiles returns the scripts and units that run at boot. A package may bring one for each init system,
// so only those count that this root's init reads.
func startUpFiles(root config.Files) []string {
	files, kind := []string{"/etc/rc.local"}, InitOf(root)
	if !kind.RunsSystemd() {
		files = append(files, "/etc/inittab", "/etc/rc", "/etc/runit/1", "/etc/runit/2")
		files = append(files, entries(root, "/etc/local.d")...)
	}
	switch kind {
	case OpenRC:
		files = append(files, entries(root, entries(root, "/etc/runlevels")...)...)
	case Procd:
		files = append(files, entries(root, "/etc/rc.d")...)
	case Runit:
		files = append(files, entries(root, "/etc/rcS.d", "/etc/rc2.d")...)
	case NixOS:
	default:
		// systemd makes units of these scripts.
		files = append(files, entries(root, "/etc/init.d")...)
	}
	// Any init may start runit's supervisor.
	for _, service := range entries(root, RunitDirs...) {
		if !has(root, service+"/down") {
			files = append(files, service+"/run")
		}
	}
	if kind.RunsSystemd() || kind == UnknownInit {
		for _, unit := range enabledUnits(root) {
			files = append(files, unit)
			files = append(files, scriptsOf(root, unit)...)
		}
	}
	return files
}

// settings returns the values of a key in a unit, or of a variable in a script.
func settings(root config.Files, name, key string) (values []string) {
	content, _ := root.ReadFile(name)
	for line := range strings.Lines(string(content)) {
		before, value, _ := strings.Cut(line, "=")
		if strings.TrimSpace(before) == key {
			values = append(values, strings.Trim(value, " \t\r\n\"'"))
		}
	}
	return values
}

// scriptsOf returns the scripts that a unit runs. NixOS makes one of each service's commands.
func scriptsOf(root config.Files, unit string) (scripts []string) {
	for _, command := range settings(root, unit, "ExecStart") {
		name, _, _ := strings.Cut(strings.TrimLeft(command, "-+!@:"), " ")
		if content, _ := root.ReadFile(name); bytes.HasPrefix(content, []byte("#!")) {
			scripts = append(scripts, name)
		}
	}
	return scripts
}

// Starts reports what a root's start-up files run, as far as their text tells: the agent, or mark-good.
func Starts(root config.Files) (agent, confirms bool) {
	for _, name := range startUpFiles(root) {
		content, _ := root.ReadFile(name)
		for line := range strings.Lines(string(content)) {
			_, arguments, runs := strings.Cut(line, "twinctl")
			if !runs || strings.HasPrefix(strings.TrimSpace(line), "#") {
				continue
			}
			// OpenRC's services have the arguments on a line of their own.
			arguments += " " + strings.Join(settings(root, name, "command_args"), " ")
			agent = agent || strings.Contains(arguments, " agent")
			confirms = confirms || strings.Contains(arguments, " mark-good")
		}
	}
	return agent, confirms
}

// Unconfirmed says why nothing in a root may ever confirm it, or returns "".
// conf is the configuration that the device will have, or nil.
func Unconfirmed(root config.Files, conf *config.Config) string {
	agent, confirms := Starts(root)
	switch {
	case confirms || agent && (conf == nil || MayRunSystemd(root) || len(conf.Health.Checks) > 0):
		return ""
	case agent:
		return "without systemd, the agent confirms a release only if the configuration has health.checks, " +
			"so every update will roll back unless your application runs `twinctl mark-good`"
	}
	return "the image starts neither `twinctl agent` nor `twinctl mark-good`, " +
		"so every update will roll back unless your application confirms it"
}
