package update

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/buildinfo"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/fetch"
)

// timeFile keeps the latest time that a certificate has vouched for.
const timeFile = "/data/twinboot/time"

// InstallURL is Install from a static web server. Where that serves ranges, it
// fetches only what neither slot holds, so repeating it resumes.
func (d *Device) InstallURL(ctx context.Context, address string, options InstallOptions) (result Installed, err error) {
	err = d.withURL(ctx, address, &options, func(open opener) (err error) {
		result, err = d.install(ctx, options, open)
		return err
	})
	return result, err
}

// ExamineURL is Examine for a bundle on a server.
func (d *Device) ExamineURL(ctx context.Context, address string, options InstallOptions) (head *manifest.Head, err error) {
	err = d.withURL(ctx, address, &options, func(open opener) (err error) {
		head, err = d.examine(ctx, options, open)
		return err
	})
	return head, err
}

func (d *Device) withURL(ctx context.Context, address string, options *InstallOptions, use func(opener) error) error {
	settings := d.config.HTTP
	if options.Source = fetch.Redact(address); options.AdjustHTTP != nil {
		if err := cmp.Or(options.AdjustHTTP(&settings), settings.Check()); err != nil {
			return err
		}
	}
	return d.withHTTP(settings, address, func(how fetch.Options) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		how.Retrying = options.Retrying
		return use(func() (io.Reader, error) {
			file, err := fetch.Open(ctx, address, how)
			if err == nil {
				context.AfterFunc(ctx, file.Close)
			}
			return file, err
		})
	})
}

// withHTTP lends out the settings, with a clock whose floor it then keeps.
func (d *Device) withHTTP(settings config.HTTP, address string, use func(fetch.Options) error) error {
	how, err := fetchOptions(settings, address)
	if err != nil {
		return err
	}
	known := d.knownTime()
	how.Clock = fetch.NewClock(known)
	err = use(how)
	// Losing this write only leaves the floor lower.
	if floor := how.Clock.Floor(); floor.After(known) && d.bootDir != "" {
		_ = atomicfile.Write(timeFile, 0o644, fmt.Appendln(nil, floor.Unix()))
	}
	return err
}

func (d *Device) knownTime() time.Time {
	var saved int64
	if content, err := os.ReadFile(timeFile); err == nil && d.bootDir != "" {
		saved, _ = strconv.ParseInt(strings.TrimSpace(string(content)), 10, 64)
	}
	return time.Unix(max(saved, buildinfo.Time().Unix()), 0)
}

func fetchOptions(h config.HTTP, address string) (o fetch.Options, err error) {
	o = fetch.Options{
		MaxRetries: h.MaxRetries, InitialBackoff: h.RetryInitialBackoff.Duration, MaxBackoff: h.RetryMaxBackoff.Duration,
		IdleTimeout: h.IdleTimeout.Duration, Connections: h.Connections, DisableRanges: h.DisableRangeQueries,
		RateLimit: h.RateLimit.Bytes, Proxy: h.Proxy,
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
		switch name = http.CanonicalHeaderKey(name); {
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
