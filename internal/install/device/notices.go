package device

import (
	"encoding/json"
	"os"
	"path/filepath"
	"time"

	"github.com/twinboot/twinboot/internal/state/bootinfo"
)

// Offer is a release that the device could install.
type Offer struct {
	Version string `json:"version"`
	Source  string `json:"source"`
	Notes   string `json:"release_notes,omitempty"`
	// ComponentNames is set for a release without a root image, like "app:web".
	ComponentNames string `json:"component_names,omitempty"`
	// Size is the most that it takes to download, and 0 if that is unknown.
	Size int64 `json:"size,omitempty"`
}

// Title is like "version 2.3 of app:web".
func (o Offer) Title() string {
	if o.ComponentNames != "" {
		return "version " + o.Version + " of " + o.ComponentNames
	}
	return "version " + o.Version
}

// Server is how the agent has fared with one server, since it started.
type Server struct {
	// Role is "channel", "hawkbit" or "reports".
	Role string `json:"role"`
	URL  string `json:"url"`
	// LastReached is zero if it never was.
	LastReached time.Time `json:"last_reached,omitzero"`
	// Error is why the latest attempt has failed, if it has.
	Error string `json:"error,omitempty"`
}

// Notices is what the agent tells other programs. It is kept in memory.
type Notices struct {
	Offer   *Offer   `json:"offer,omitempty"`
	Servers []Server `json:"servers,omitempty"`
	// PageFault is why the local page is off, though it is configured.
	PageFault string `json:"page_fault,omitempty"`
}

func (d *Device) noticesPath() string {
	const name = "agent.json"
	if d.IsRunning() {
		return filepath.Join(d.bootDir, name)
	}
	return filepath.Join(d.Root, bootinfo.Dir, name)
}

// Post replaces the notices. A disk has none, unless a folder stands for its root.
func (d *Device) Post(n Notices) {
	if d.Root != "" && os.MkdirAll(filepath.Dir(d.noticesPath()), 0o755) == nil {
		replaceJSON(d.noticesPath(), n)
	}
}

// Notices returns what has been posted.
func (d *Device) Notices() (n Notices) {
	if d.Root != "" {
		content, _ := os.ReadFile(d.noticesPath())
		_ = json.Unmarshal(content, &n)
	}
	return n
}
