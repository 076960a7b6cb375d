// Package web is the local page, for a technician who has only a laptop.
package web

import (
	"context"
	"crypto/tls"
	"embed"
	"io"
	"io/fs"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/agent/api"
	"github.com/twinboot/twinboot/internal/agent/poller"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/install/device"
)

//go:embed page
var files embed.FS

type server struct {
	*service.Agent
	door *door
}

// Serve returns when the agent ends. It waits for a password, a certificate and an address, which may all come after the agent's start.
func Serve(a *service.Agent, channel *poller.Poller) {
	s := &server{Agent: a, door: newDoor(a.Conf.Web)}
	for wait, said := time.Duration(0), ""; a.Sleep(wait); wait = 5 * time.Second {
		err := s.listenAndServe(channel)
		if a.Ctx.Err() == nil && err.Error() != said {
			said = err.Error()
			a.Logf("web: the page is off: %s", said)
		}
		a.NotePageFault(text.Line(err.Error()))
	}
}

func (s *server) listenAndServe(channel *poller.Poller) error {
	if _, err := s.door.password(); err != nil {
		return err
	}
	scheme, settings := "http", s.Conf.Web
	// Each connection reads the certificate, so that a renewed one needs no restart.
	certificate := func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		pair, err := tls.LoadX509KeyPair(settings.Cert, settings.Key)
		return &pair, err
	}
	if _, err := certificate(nil); err != nil && settings.Cert != "" {
		return err
	}
	listener, err := net.Listen("tcp", settings.Listen)
	if err != nil {
		return err
	}
	if settings.Cert != "" {
		scheme, listener = "https", tls.NewListener(listener, &tls.Config{GetCertificate: certificate, MinVersion: tls.VersionTLS12})
	}
	s.NotePageFault("")
	s.Logf("web: serving the page at %s://%s", scheme, listener.Addr())
	server := &http.Server{
		Handler: s.guard(s.routes(channel)), BaseContext: func(net.Listener) context.Context { return s.Ctx },
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10,
		// Anyone on the network could fill the log with failed handshakes.
		ErrorLog: log.New(io.Discard, "", 0),
	}
	defer context.AfterFunc(s.Ctx, func() { _ = server.Close() })()
	return server.Serve(listener)
}

// routes has nothing that forces, downgrades, resets or names a source, as the socket's API does.
func (s *server) routes(channel *poller.Poller) http.Handler {
	routes, private := http.NewServeMux(), api.OwnersRoutes(s.Agent, channel)
	private["PUT /v1/bundle"] = s.putBundle
	private["POST /v1/reboot"] = api.Answer(s.postReboot)
	private["POST /v1/logout"] = s.door.logOut
	for pattern, handle := range private {
		routes.HandleFunc(pattern, s.door.guard(handle))
	}
	routes.HandleFunc("POST /v1/login", s.door.logIn)
	page, _ := fs.Sub(files, "page")
	routes.Handle("GET /", http.FileServerFS(page))
	return routes
}

// guard keeps other sites from using a visitor's browser.
func (s *server) guard(routes http.Handler) http.Handler {
	routes = http.NewCrossOriginProtection().Handler(routes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if !isOwnName(r.Host, s.Conf.Web.Hosts) {
			http.Error(w, "This device does not go by that name. Use its address, or add the name to web.hosts.", http.StatusMisdirectedRequest)
			return
		}
		if r.Method != http.MethodPut {
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(stallLimit))
		}
		routes.ServeHTTP(w, r)
	})
}

// isOwnName takes only names that no stranger's DNS can point at the device.
func isOwnName(host string, listed []string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	host = strings.ToLower(strings.Trim(host, "[]."))
	own, _ := os.Hostname()
	_, err := netip.ParseAddr(host)
	isListed := slices.ContainsFunc(append([]string{own}, listed...), func(name string) bool { return strings.EqualFold(name, host) })
	return err == nil || isListed || !strings.Contains(host, ".") || strings.HasSuffix(host, ".local")
}

// postReboot never cuts an install short.
func (s *server) postReboot(*http.Request) (any, error) {
	return struct{}{}, s.Reading(func(d *device.Device) error {
		if !d.IsRunning() {
			return d.Reboot() // That says why not.
		}
		release, err := d.Env.LockSlots()
		if err == nil {
			release()
			// The wait lets the answer reach the browser.
			time.AfterFunc(500*time.Millisecond, s.Reboot)
		}
		return err
	})
}
