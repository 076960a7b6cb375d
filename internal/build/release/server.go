package release

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/channel"
	"github.com/twinboot/twinboot/internal/install/fetch"
	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/state/config"
)

// A server is a channel at a URL.
type server struct {
	address  *url.URL
	settings config.HTTP
}

// A source is a channel that has earlier releases: on a server if that is set, and else in a store.
type source struct {
	server *server
	store  store
	// index is empty if the channel has none yet.
	index channel.Index
}

// head returns nil for a bundle that the channel lacks, or that is Strux's.
func (s source) head(ctx context.Context, file channel.File) (*manifest.Head, error) {
	if s.server == nil {
		return s.store.head(file), nil
	}
	return s.server.head(ctx, file)
}

// hostSettings returns what a build host can use of the devices' [http]. Credentials go only to the devices' server.
func hostSettings(device *config.Config) config.HTTP {
	own, h := config.Default().HTTP, device.HTTP
	if h.Origin = cmp.Or(h.Origin, device.Channel.URL); h.Origin == "" {
		h = own
	}
	// An absolute path names a file of the device.
	for _, name := range []*string{&h.CA, &h.ClientCert, &h.ClientKey, &h.BasicAuthFile, &h.HeadersFile} {
		if filepath.IsAbs(*name) {
			*name = ""
		}
	}
	h.Proxy, h.RateLimit, h.MaxRetries = "", own.RateLimit, 3
	return h
}

// openServer reads the index at a URL, or in the folder that the URL names.
func openServer(ctx context.Context, address string, device *config.Config, trusted keys.Set) (*server, channel.Index, error) {
	index := channel.Index{Format: 1}
	parsed, err := url.Parse(address)
	if err != nil {
		return nil, index, errors.New("the channel's URL is malformed: percent-encode any special characters")
	}
	if strings.HasSuffix(parsed.Path, "/") || parsed.Path == "" {
		parsed = parsed.JoinPath("index.json")
	}
	s := &server{address: parsed, settings: hostSettings(device)}
	var document fetch.Document
	how, err := s.options(parsed)
	if err == nil {
		err = document.Refresh(ctx, parsed.String(), how, channel.MaxSize)
	}
	switch {
	case fetch.IsMissing(err):
		return s, index, nil
	case err != nil:
		return nil, index, fmt.Errorf("%s: %w", s, err)
	}
	index, err = parseSignedIndex(s.String(), document.Content, trusted)
	return s, index, err
}

func (s *server) String() string { return fetch.Redact(s.address.String()) }

func (s *server) options(address *url.URL) (fetch.Options, error) {
	how, err := installer.FetchOptions(s.settings, address.String())
	how.Clock = fetch.NewClock(time.Now())
	return how, err
}

// read passes a file to use. As a device does, it sends the index's query along, unless the server refuses that.
func (s *server) read(ctx context.Context, file channel.File, use func(io.Reader) error) error {
	plain, err := s.address.Parse(file.URL)
	if err != nil {
		return fmt.Errorf("%s has a malformed URL", s)
	}
	try := func(address *url.URL) error {
		how, err := s.options(address)
		if err != nil {
			return err
		}
		how.DisableRanges, how.ResumeStream = true, true
		content, err := fetch.Open(ctx, address.String(), how)
		if err != nil {
			return err
		}
		defer content.Close()
		content.ExpectSize(file.Size)
		return use(io.LimitReader(content, file.Size))
	}
	withQuery := *plain
	if plain.RawQuery == "" && fetch.Origin(plain) == fetch.Origin(s.address) {
		withQuery.RawQuery = s.address.RawQuery
	}
	if err = try(&withQuery); fetch.IsDenied(err) && withQuery != *plain {
		err = try(plain)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", fetch.Redact(plain.String()), err)
	}
	return nil
}

// readHead fails unless a bundle starts with the head that the signed index pins.
func readHead(content io.Reader, file channel.File) (*manifest.Head, error) {
	head, err := manifest.Read(content)
	if err == nil && file.BundleHash != nil && head.Hash != *file.BundleHash {
		return nil, fmt.Errorf("%w: it is not the one that the index lists", manifest.ErrUntrusted)
	}
	return head, err
}

func (s *server) head(ctx context.Context, file channel.File) (head *manifest.Head, _ error) {
	err := s.read(ctx, file, func(content io.Reader) (err error) {
		head, err = readHead(content, file)
		return err
	})
	if fetch.IsMissing(err) || errors.Is(err, manifest.ErrNotBundle) {
		return nil, nil
	}
	return head, err
}

// download checks only the head. That pins the rest, which is checked as it is unpacked.
func (s *server) download(ctx context.Context, file channel.File, path string) error {
	return s.read(ctx, file, func(content io.Reader) error {
		head, err := readHead(content, file)
		if err != nil {
			return err
		}
		return createFrom(path, io.MultiReader(bytes.NewReader(head.Raw), content))
	})
}
