package installer

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/ratchet"

	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/state/config"
)

// FetchOptions returns how to download from an address. It has no clock.
func FetchOptions(h config.HTTP, address string) (o fetch.Options, err error) {
	o = fetch.Options{
		MaxRetries: h.MaxRetries, InitialBackoff: h.RetryInitialBackoff.Duration, MaxBackoff: h.RetryMaxBackoff.Duration,
		IdleTimeout: h.IdleTimeout.Duration, Connections: h.Connections, DisableRanges: h.DisableRangeQueries,
		RateLimit: h.RateLimit.Bytes, MinRate: h.MinRate.Bytes, Proxy: h.Proxy,
	}
	if o.CA, err = h.ReadFile(h.CA); err != nil {
		return o, fmt.Errorf("the CA: %w", err)
	}
	if h.Origin != "" {
		allowed, err := url.Parse(h.Origin)
		if err != nil || !fetch.IsURL(h.Origin) {
			return o, errors.New(`http.origin is not a URL, like "https://updates.example.com"`)
		}
		if asked, err := url.Parse(address); err != nil || fetch.Origin(asked) != fetch.Origin(allowed) {
			return o, nil //nolint:nilerr // Opening it reports a bad URL.
		}
	}
	o.Credentials, err = credentials(h)
	return o, err
}

// credentials names no value in its errors, since any may be a secret.
func credentials(h config.HTTP) (c fetch.Credentials, err error) {
	read := func(what, name string) []byte {
		content, readErr := h.ReadFile(name)
		// The name may be the secret itself, given to the wrong flag.
		if missing := new(fs.PathError); errors.As(readErr, &missing) {
			readErr = fmt.Errorf("the %s file: %w", what, missing.Err)
		}
		err = cmp.Or(err, readErr)
		return content
	}
	c = fetch.Credentials{ClientCert: read("client certificate", h.ClientCert), ClientKey: read("client key", h.ClientKey), Header: http.Header{}}
	if c.ClientKey == nil {
		c.ClientKey = c.ClientCert // One file may hold both.
	}
	lines := slices.Concat(h.Headers, strings.Split(string(read("headers", h.HeadersFile)), "\n"))
	for _, cookie := range h.Cookies {
		if !strings.Contains(cookie, "=") {
			return c, errors.New("a cookie must be written as NAME=VALUE")
		}
		lines = append(lines, "Cookie: "+cookie)
	}
	login := h.BasicAuth
	if login == "" {
		login = strings.TrimSpace(string(read("basic authentication", h.BasicAuthFile)))
	}
	if login != "" || h.BasicAuthFile != "" && err == nil {
		if !strings.Contains(login, ":") {
			return c, errors.New("basic authentication must be written as USER:PASSWORD")
		}
		lines = append(lines, "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte(login)))
	}
	for _, line := range lines {
		name, value, found := strings.Cut(strings.TrimSpace(line), ":")
		name = http.CanonicalHeaderKey(name)
		switch {
		case name == "" && !found:
		case !found || name == "" || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/;<=>?@[\]{}`, r) }) ||
			strings.ContainsFunc(value, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }):
			return c, errors.New("a header or cookie is malformed: write one line, as NAME: VALUE or NAME=VALUE")
		case name == "Range" || name == "Accept-Encoding":
			return c, fmt.Errorf("the header %s is twinctl's own", name)
		default:
			c.Header.Add(name, strings.TrimSpace(value))
		}
	}
	return c, err
}

// CheckHeaders reports a header, a cookie or a login that no download could use. It reads no file.
func CheckHeaders(h config.HTTP) error {
	_, err := credentials(config.HTTP{Headers: h.Headers, Cookies: h.Cookies, BasicAuth: h.BasicAuth})
	return err
}

// WithHTTP lends out the settings, with a clock whose floor it then keeps.
func WithHTTP(d *device.Device, settings config.HTTP, address string, use func(fetch.Options) error) error {
	how, err := FetchOptions(settings, address)
	if err != nil {
		return err
	}
	known := knownTime(d)
	how.Clock = fetch.NewClock(known)
	err = use(how)
	if floor := how.Clock.Floor(); floor.After(known) && d.IsRunning() {
		ratchet.KeepTime(floor.Unix())
	}
	return err
}

// WithServer is WithHTTP for an address that a server has named. The credentials stay with that server, unless http.origin names another.
func WithServer(d *device.Device, server, address string, use func(fetch.Options) error) error {
	settings := d.Config.HTTP
	settings.Origin = cmp.Or(settings.Origin, server)
	return WithHTTP(d, settings, address, use)
}

func knownTime(d *device.Device) time.Time {
	var saved int64
	if d.IsRunning() {
		saved = ratchet.Time()
	}
	return time.Unix(max(saved, version.BuildTime().Unix()), 0)
}
