// Package consent keeps what the owner has chosen about automatic updates. It is on /data, so that it
// outlasts updates, and a reset undoes it.
package consent

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
)

// The values of Choice.Updates.
const (
	Auto = "auto"
	Ask  = "ask"
	Off  = "off"
)

// Choice is what the file has. Fields are only ever added.
type Choice struct {
	Updates string `json:"updates,omitempty"`
	// A postponement was made at PostponedAt, and lasts to Until. Since is when the first of those in a row was made.
	PostponedAt time.Time `json:"postponed_at,omitzero"`
	Since       time.Time `json:"since,omitzero"`
	Until       time.Time `json:"until,omitzero"`
	// Counted is how far the postponement has come, for a clock that starts again at each boot.
	Counted time.Time `json:"counted,omitzero"`
	// Approved is the title of an offer, so that a download which is cut short needs no second approval.
	Approved string `json:"approved,omitempty"`
}

func pathOn(d *device.Device) string {
	return filepath.Join(d.Root, "data", bootinfo.DataDir, "consent.json")
}

func stored(d *device.Device) (c Choice) {
	if d.Root != "" {
		content, _ := os.ReadFile(pathOn(d))
		_ = json.Unmarshal(content, &c)
	}
	return c
}

// InForce returns the owner's choice, as far as the maker allows it, and else the maker's.
func InForce(d *device.Device) Choice {
	c, settings := stored(d), d.Config.Channel
	if checkUpdates(d, c.Updates) != nil {
		c.Updates = Auto
		if settings.Asks() {
			c.Updates = Ask
		}
	}
	if limit := settings.LongestPostponement.Duration; limit > 0 && c.Until.Sub(c.Since) > limit {
		c.Until = c.Since.Add(limit)
	}
	return c
}

// Left is how much longer updates are postponed.
func (c Choice) Left() time.Duration {
	var uptime unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime)
	return c.leftAt(time.Now(), time.Duration(uptime.Nano()))
}

// leftAt goes by the uptime if the clock has gone back, as one without a battery does. The wait could else last for years.
func (c Choice) leftAt(now time.Time, uptime time.Duration) time.Duration {
	if now.Before(c.PostponedAt) {
		now = c.PostponedAt.Add(uptime)
	}
	return max(min(c.Until.Sub(now), c.Until.Sub(c.Counted)), 0)
}

// Count notes that the device has run for a while. It writes only during a postponement.
func Count(d *device.Device, passed time.Duration) error {
	if InForce(d).Left() == 0 {
		return nil
	}
	return store(d, func(c *Choice) { c.count(time.Now().Round(0), passed) })
}

func (c *Choice) count(now time.Time, passed time.Duration) {
	if now.Before(c.Counted) {
		now = c.Counted.Add(passed)
	}
	c.Counted = now
}

// Withholds reports whether a release from a server must wait for approval.
func (c Choice) Withholds() bool { return c.Updates != Auto || c.Left() > 0 }

// ErrUnknown is for a word or a duration that makes no sense.
var ErrUnknown = errors.New("cannot be understood")

func checkUpdates(d *device.Device, updates string) error {
	switch settings := d.Config.Channel; {
	case !slices.Contains([]string{Auto, Ask, Off}, updates):
		return fmt.Errorf("%q %w: use auto, ask or off", updates, ErrUnknown)
	case settings.Mandatory && (updates == Off || updates == Ask && !settings.Asks()):
		return device.Refusal(errors.New("the maker of this device does not let its updates be turned off: postpone them instead"))
	}
	return nil
}

// SetUpdates takes Auto, Ask or Off, in either letter case.
func SetUpdates(d *device.Device, updates string) error {
	if updates = strings.ToLower(strings.TrimSpace(updates)); updates == config.USBInstall {
		updates = Auto
	}
	if err := checkUpdates(d, updates); err != nil {
		return err
	}
	return change(d, "updates "+updates, func(c *Choice) { c.Updates, c.Approved = updates, "" })
}

// Postpone takes a duration like "12h", "3d" or "2w". One of "0" ends the postponement.
func Postpone(d *device.Device, duration string) error {
	length, ok := text.ParseSpan(duration)
	if !ok {
		return fmt.Errorf("%q %w: write it like 90m, 12h, 3d or 2w, or 0 to wait no longer", duration, ErrUnknown)
	}
	now, earlier := time.Now().Round(0), InForce(d)
	since := now
	if earlier.Left() > 0 && earlier.Since.Before(now) {
		since = earlier.Since
	}
	if limit := d.Config.Channel.LongestPostponement.Duration; limit > 0 && length > 0 && now.Add(length).Sub(since) > limit {
		return device.Refusal(fmt.Errorf("the maker of this device lets updates wait for at most %s more", text.Span(limit-now.Sub(since))))
	}
	return change(d, "postponed by "+text.Span(length), func(c *Choice) {
		c.PostponedAt, c.Counted, c.Since, c.Until, c.Approved = now, now, since, now.Add(length), ""
	})
}

// Approve remembers an approval.
func Approve(d *device.Device, offer device.Offer) error {
	return change(d, "approved "+offer.Title(), func(c *Choice) { c.Approved = offer.Title() })
}

func change(d *device.Device, what string, edit func(*Choice)) error {
	err := store(d, edit)
	if err == nil {
		d.Env.Log(audit.Entry{Event: audit.Consent, Outcome: audit.Done, Reason: what})
	}
	return err
}

// storing keeps the agent's count from undoing a choice.
var storing sync.Mutex

func store(d *device.Device, edit func(*Choice)) error {
	storing.Lock()
	defer storing.Unlock()
	if d.Root == "" || d.IsRunning() && !d.Boot.HasData {
		return device.Refusal(errors.New("the choice is kept on /data, which is not there: on a disk, name a folder for its / with --root"))
	}
	c := stored(d)
	edit(&c)
	content, _ := json.Marshal(c)
	if err := os.MkdirAll(filepath.Dir(pathOn(d)), 0o700); err != nil {
		return err
	}
	return atomicfile.Write(pathOn(d), 0o644, content)
}
