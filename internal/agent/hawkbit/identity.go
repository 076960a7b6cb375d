package hawkbit

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/state/config"
)

// connect reads the files anew each time, since provisioning may write them after the agent has started.
func (v *visit) connect(use func() error) error {
	id, err := v.controllerID()
	if err != nil {
		return err
	}
	base := strings.TrimRight(v.settings.URL, "/") + "/" + url.PathEscape(v.settings.Tenant) + "/controller/v1/" + url.PathEscape(id)
	return v.withAccess(base, func(how fetch.Options) error {
		// The next poll is the better retry. This many get past a rate limit.
		how.MaxRetries = min(how.MaxRetries, 3)
		v.server = ddi{base, how, "no token", v.Logf}
		if kind, _, _ := strings.Cut(how.Header.Get("Authorization"), " "); kind == "TargetToken" || kind == "GatewayToken" {
			v.server.credential = "a " + kind
		}
		return use()
	})
}

// withAccess adds the token for the server's own origin, and for no other.
func (v *visit) withAccess(address string, use func(fetch.Options) error) error {
	kind, key, token, file := "TargetToken ", "target_token_file", v.settings.TargetToken, v.settings.TargetTokenFile
	if token+file == "" {
		kind, key, token, file = "GatewayToken ", "gateway_token_file", v.settings.GatewayToken, v.settings.GatewayTokenFile
	}
	token, err := word(key, token, file, v.device.Config.HTTP.ReadFile)
	if err != nil {
		return err
	}
	return installer.WithServer(v.device, v.settings.URL, address, func(how fetch.Options) error {
		if token != "" && v.isOwn(address) {
			if how.Header == nil {
				how.Header = http.Header{}
			}
			how.Header.Set("Authorization", kind+token)
		}
		return use(how)
	})
}

func (v *visit) isOwn(address string) bool {
	server, serverErr := url.Parse(v.settings.URL)
	other, err := url.Parse(address)
	return serverErr == nil && err == nil && fetch.Origin(other) == fetch.Origin(server)
}

// word returns a setting, or the content of the file that stands for it.
func word(key, value, file string, read func(string) ([]byte, error)) (string, error) {
	if file == "" {
		return value, nil
	}
	content, err := read(file)
	// The name may be the token itself, given to the wrong key.
	if missing := new(fs.PathError); errors.As(err, &missing) {
		err = missing.Err
	}
	value = strings.TrimSpace(string(content))
	if err == nil && value == "" {
		err = errors.New("it is empty")
	}
	if err = cmp.Or(err, config.CheckWord("its content, without any prefix,", value)); err != nil {
		return "", fmt.Errorf("hawkbit.%s: %w", key, err)
	}
	return value, nil
}

// readID takes a text file, or a device tree's property, which ends in a NUL.
func readID(path string) ([]byte, error) {
	raw, err := text.ReadSmall(path)
	if id, decodeErr := text.Decode(raw); decodeErr == nil {
		return []byte(id), err
	}
	return bytes.TrimRight(raw, "\x00"), err
}

// controllerID remembers what it has used. A damaged /data brings a new machine id, and a locked one may hide the serial number.
func (v *visit) controllerID() (string, error) {
	if id, err := word("controller_id_file", v.settings.ControllerID, v.settings.ControllerIDFile, readID); id != "" || err != nil {
		return id, err
	}
	id := cmp.Or(v.device.DeviceID(), v.record.MachineID)
	if own := v.device.MachineID(); id == "" && v.IsLive() && len(own) == 32 {
		id = own
	}
	if id != v.record.MachineID {
		v.record.MachineID = id
		v.save()
	}
	if v.record.MachineID == "" {
		return "", errors.New("there is no machine id to go by: set hawkbit.controller_id")
	}
	return v.record.MachineID, nil
}
