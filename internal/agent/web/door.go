package web

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/twinboot/twinboot/internal/agent/api"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/state/config"
)

const (
	// After freeGuesses wrong passwords, each further one takes guessInterval, from whichever address it comes.
	freeGuesses   = 5
	guessInterval = 20 * time.Second
	// idleLimit ends the session of a page that has been closed.
	idleLimit = 15 * time.Minute
)

// A door checks the password. A session is a token in a header and no cookie, so that no other site's request carries it.
type door struct {
	settings config.Web

	mu      sync.Mutex
	guesses *rate.Limiter
	// sessions has each token's last use, by the token's hash.
	sessions map[[sha256.Size]byte]time.Time
}

func newDoor(settings config.Web) *door {
	return &door{
		settings: settings, guesses: rate.NewLimiter(rate.Every(guessInterval), freeGuesses),
		sessions: map[[sha256.Size]byte]time.Time{},
	}
}

// password reads the file each time, so that a change counts at once.
func (d *door) password() (string, error) {
	content, err := text.ReadFile(d.settings.PasswordFile)
	if err != nil {
		return "", fmt.Errorf("web.password_file: %w", err)
	}
	return d.settings.ParsePassword(content)
}

func (d *door) logIn(w http.ResponseWriter, r *http.Request) {
	var request struct {
		Password string `json:"password"`
	}
	_ = json.NewDecoder(io.LimitReader(r.Body, 4096)).Decode(&request)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.guesses.Tokens() < 1 {
		api.Refuse(w, http.StatusTooManyRequests, fmt.Sprintf("Too many wrong passwords. Wait %.0f seconds.", guessInterval.Seconds()))
		return
	}
	password, err := d.password()
	want, got := sha256.Sum256([]byte(password)), sha256.Sum256([]byte(strings.TrimSpace(request.Password)))
	if err != nil || subtle.ConstantTimeCompare(want[:], got[:]) != 1 {
		d.guesses.Allow()
		api.Refuse(w, http.StatusUnauthorized, "That is not this device's password.")
		return
	}
	maps.DeleteFunc(d.sessions, func(_ [sha256.Size]byte, used time.Time) bool { return time.Since(used) > idleLimit })
	token := rand.Text()
	d.sessions[sha256.Sum256([]byte(token))] = time.Now()
	api.Answer(func(*http.Request) (any, error) { return map[string]string{"token": token}, nil })(w, r)
}

func sessionOf(r *http.Request) [sha256.Size]byte {
	return sha256.Sum256([]byte(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")))
}

func (d *door) logOut(_ http.ResponseWriter, r *http.Request) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.sessions, sessionOf(r))
}

func (d *door) admits(r *http.Request) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	used, isKnown := d.sessions[sessionOf(r)]
	if !isKnown || time.Since(used) > idleLimit {
		return false
	}
	d.sessions[sessionOf(r)] = time.Now()
	return true
}

func (d *door) guard(handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !d.admits(r) {
			api.Refuse(w, http.StatusUnauthorized, "Log in first.")
			return
		}
		handle(w, r)
	}
}
