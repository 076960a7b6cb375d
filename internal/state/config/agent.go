package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Agent is the tables that `twinctl agent` follows.
type Agent struct {
	USB     USB     `toml:"usb"`
	Channel Channel `toml:"channel"`
	HawkBit HawkBit `toml:"hawkbit,omitempty"`
	Health  Health  `toml:"health"`
	Reboot  Reboot  `toml:"reboot"`
	API     API     `toml:"api"`
	Retry   Retry   `toml:"retry"`
	Web     Web     `toml:"web,omitempty"`
}

// Retry says how often, and after how much of the agent's running time, a release that failed without evidence against it is tried again.
type Retry struct {
	Rounds int      `toml:"rounds"`
	After  Duration `toml:"after"`
}

// USB says what to do with a stick.
type USB struct {
	Mode string `toml:"mode"`
}

// The values of USB.Mode and Reboot.Policy.
const (
	USBInstall = "install"
	USBAsk     = "ask"
	USBOff     = "off"

	RebootNow    = "now"
	RebootNever  = "never"
	RebootWindow = "window"
)

// Channel says where to look for releases.
type Channel struct {
	URL      string   `toml:"url,omitempty"`
	Name     string   `toml:"name"`
	Interval Duration `toml:"interval"`
	// ReportURL is where each outcome is posted.
	ReportURL string `toml:"report_url,omitempty"`
	// Mode is "ask", or else releases are installed as they come. It holds for hawkBit too.
	Mode string `toml:"mode,omitempty"`
	// Mandatory keeps the owner from turning updates off. LongestPostponement is 0 for no limit.
	Mandatory           bool `toml:"mandatory,omitempty"`
	LongestPostponement Span `toml:"longest_postponement,omitempty"`
}

// Asks reports whether a release waits for approval, unless the owner says otherwise.
func (c Channel) Asks() bool { return c.Mode == USBAsk }

func (c *Channel) checkMode() error {
	if strings.EqualFold(c.Mode, "auto") {
		c.Mode = USBInstall
	}
	if c.Mode == "" {
		return nil
	}
	return oneOf("channel.mode", &c.Mode, USBInstall, USBAsk)
}

// Health says when a trial has proved itself.
type Health struct {
	Checks  []string `toml:"checks,omitempty"`
	Units   []string `toml:"units,omitempty"`
	Settle  Duration `toml:"settle"`
	Timeout Duration `toml:"timeout"`
}

// Reboot says when to boot what has been installed.
type Reboot struct {
	Policy string `toml:"policy"`
	Window string `toml:"window,omitempty"`
}

// API says how applications reach the agent.
type API struct {
	Socket string `toml:"socket"`
	Group  string `toml:"group,omitempty"`
	DBus   bool   `toml:"dbus"`
}

// Hooks lists programs to run around each change.
type Hooks struct {
	BeforeInstall []string `toml:"before_install,omitempty"`
	AfterInstall  []string `toml:"after_install,omitempty"`
	BeforeConfirm []string `toml:"before_confirm,omitempty"`
	AfterConfirm  []string `toml:"after_confirm,omitempty"`
	BeforeReset   []string `toml:"before_reset,omitempty"`
	AfterReset    []string `toml:"after_reset,omitempty"`
	AfterRollback []string `toml:"after_rollback,omitempty"`
	Timeout       Duration `toml:"timeout"`
}

// Named returns a hook's programs.
func (h *Hooks) Named(name string) []string { return *h.lists()[name] }

func (h *Hooks) lists() map[string]*[]string {
	return map[string]*[]string{
		"before_install": &h.BeforeInstall, "after_install": &h.AfterInstall, "before_confirm": &h.BeforeConfirm, "after_confirm": &h.AfterConfirm,
		"before_reset": &h.BeforeReset, "after_reset": &h.AfterReset, "after_rollback": &h.AfterRollback,
	}
}

func (h *Hooks) check() (err error) {
	for name, list := range h.lists() {
		err = cmp.Or(err, checkCommands("hooks."+name, *list))
	}
	if h.Timeout.Duration <= 0 {
		return errors.New("hooks.timeout must be above 0")
	}
	return err
}

func checkCommands(key string, lines []string) error {
	if i := slices.IndexFunc(lines, func(line string) bool { return !strings.HasPrefix(line, "/") }); i >= 0 {
		return fmt.Errorf("%s cannot hold %q: start with the program's absolute path", key, lines[i])
	}
	return nil
}

// DefaultSocket is where the agent listens unless told otherwise.
const DefaultSocket = "/run/twinboot/agent.sock"

func defaultAgent() Agent {
	return Agent{
		USB: USB{USBInstall}, Channel: Channel{Name: "stable", Interval: Duration{6 * time.Hour}},
		Health: Health{Settle: Duration{30 * time.Second}, Timeout: Duration{5 * time.Minute}},
		Reboot: Reboot{Policy: RebootNow}, API: API{Socket: DefaultSocket}, Retry: Retry{Rounds: 2, After: Duration{time.Hour}},
	}
}

func (a *Agent) check(confirmDeadline time.Duration) error {
	err := cmp.Or(
		oneOf("usb.mode", &a.USB.Mode, USBInstall, USBAsk, USBOff),
		oneOf("reboot.policy", &a.Reboot.Policy, RebootNow, RebootNever, RebootWindow),
		checkCommands("health.checks", a.Health.Checks),
		a.HawkBit.check(),
		a.Channel.checkMode(),
		a.Web.check(),
	)
	_, windowErr := a.Reboot.Wait(time.Time{})
	gated := len(a.Health.Checks)+len(a.Health.Units) > 0
	switch {
	case err != nil || windowErr != nil:
		return cmp.Or(err, windowErr)
	case a.Reboot.Window != "" && a.Reboot.Policy == RebootNow:
		return errors.New(`reboot.window has no effect unless reboot.policy = "window"`)
	case a.Channel.URL != "" && !isHTTP(a.Channel.URL):
		return errors.New("channel.url must be the http or https URL of an index")
	case a.Channel.ReportURL != "" && !isHTTP(a.Channel.ReportURL):
		return errors.New("channel.report_url must be an http or https URL")
	case a.Retry.Rounds < 0 || a.Retry.Rounds > 99:
		return fmt.Errorf("retry.rounds is %d: use 1 to 99, or 0 for none", a.Retry.Rounds)
	case a.Retry.After.Duration < time.Second:
		return errors.New("retry.after must be at least 1s")
	case a.Channel.Interval.Duration < time.Second:
		return errors.New("channel.interval must be at least 1s")
	case a.Health.Settle.Duration >= a.Health.Timeout.Duration || gated && confirmDeadline > 0 && a.Health.Settle.Duration >= confirmDeadline:
		return errors.New("health.settle must be shorter than health.timeout and confirm_deadline, or no trial could pass")
	case slices.ContainsFunc(a.Health.Units, func(unit string) bool { return len(strings.Fields(unit)) != 1 }):
		return errors.New("health.units takes one unit's name in each string")
	}
	return nil
}

// Wait returns how long it is from now until the reboot window is open.
func (r Reboot) Wait(now time.Time) (time.Duration, error) {
	if r.Policy != RebootWindow {
		return 0, nil
	}
	const day = 24 * time.Hour
	since := func(from, to time.Time) time.Duration {
		return (time.Duration(to.Hour()-from.Hour())*time.Hour + time.Duration(to.Minute()-from.Minute())*time.Minute + day) % day
	}
	first, second, _ := strings.Cut(strings.ReplaceAll(r.Window, " ", ""), "-")
	opens, err := time.Parse("15:04", first)
	closes, closeErr := time.Parse("15:04", second)
	switch {
	case err != nil || closeErr != nil || opens.Equal(closes):
		return 0, fmt.Errorf(`reboot.window cannot be %q: write it like "02:00-04:30"`, r.Window)
	case since(opens, now) < since(opens, closes):
		return 0, nil
	}
	return since(now, opens) - time.Duration(now.Second())*time.Second, nil
}
