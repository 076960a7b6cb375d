package device

import (
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/provisioned"
)

// DeviceID returns the serial number that the factory has provisioned, or else the name, or "".
// A name that an image has would be every device's, so only provisioned files count.
func (d *Device) DeviceID() string {
	files := provisioned.Files{}
	if !d.IsRunning() {
		stored, _ := d.Env.Provisioned()
		files = provisioned.Unpack(stored.Packed)
	}
	for _, name := range provisioned.IDFiles {
		content := files[name].Content
		if d.IsRunning() {
			content, _ = text.ReadSmall(filepath.Join(d.bootDir, provisioned.Dir, name))
		}
		id, _ := text.Decode(content)
		if id = strings.TrimSpace(id); id != "" && config.CheckWord("", id) == nil {
			return id
		}
	}
	return ""
}
