// Package api serves HTTP and JSON on a Unix socket.
package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/agent/poller"
	"github.com/twinboot/twinboot/internal/agent/service"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/install/marks"
	"github.com/twinboot/twinboot/internal/state/exitcode"
	"github.com/twinboot/twinboot/update/client"
)

type server struct {
	*service.Agent
	channel *poller.Poller
	pace    sync.Mutex
	streams atomic.Int32
}

// Serve answers requests until the agent ends.
func Serve(agent *service.Agent, listener net.Listener, channel *poller.Poller) error {
	a := &server{Agent: agent, channel: channel}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /v1/progress", a.streamProgress)
	for pattern, handle := range map[string]func(*http.Request) (any, error){
		"POST /v1/install": a.postInstall,
		"POST /v1/cancel":  func(*http.Request) (any, error) { a.CancelInstall(); return struct{}{}, nil },
		"POST /v1/mark":    a.postMark,
		"POST /v1/reset":   a.postReset,
	} {
		routes.HandleFunc(pattern, onlyIfAllowed(Answer(handle)))
	}
	for pattern, handle := range a.ownersRoutes() {
		routes.HandleFunc(pattern, onlyIfAllowed(handle))
	}
	server := &http.Server{
		Handler: routes, ConnContext: a.authorise, BaseContext: func(net.Listener) context.Context { return a.Ctx },
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10,
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	select {
	case err := <-served:
		return err
	case <-a.Ctx.Done():
	}
	// An install that has been cancelled gets the time to say so.
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	_ = server.Shutdown(ctx)
	return nil
}

// OwnersRoutes are those that can do a device no harm, which the local page has too. They check no caller.
func OwnersRoutes(agent *service.Agent, channel *poller.Poller) map[string]http.HandlerFunc {
	return (&server{Agent: agent, channel: channel}).ownersRoutes()
}

func (a *server) ownersRoutes() map[string]http.HandlerFunc {
	return map[string]http.HandlerFunc{
		"GET /v1/status":    Answer(a.paced(func(*http.Request) (any, error) { return a.Overview() })),
		"GET /v1/log":       Answer(a.paced(a.getLog)),
		"POST /v1/check":    Answer(a.postCheck),
		"POST /v1/approve":  Answer(a.postApprove),
		"POST /v1/postpone": Answer(a.postPostpone),
		"POST /v1/updates":  Answer(a.postUpdates),
	}
}

func onlyIfAllowed(handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost && r.Context().Value(mayChangeKey{}) != true {
			Refuse(w, http.StatusForbidden, service.ErrForbidden.Error())
			return
		}
		handle(w, r)
	}
}

// Refuse answers a request that is not carried out.
func Refuse(w http.ResponseWriter, status int, message string) {
	send(w, status, client.Error{Message: message, Code: exitcode.Failure})
}

// Answer sends a result or an error as JSON.
func Answer(handle func(*http.Request) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if result, err := handle(r); err != nil {
			sendError(w, err)
		} else {
			send(w, http.StatusOK, result)
		}
	}
}

func sendError(w http.ResponseWriter, err error) {
	code := exitcode.Of(err)
	if errors.Is(err, service.ErrBadRequest) {
		code = exitcode.Usage
	}
	send(w, [...]int{
		exitcode.Failure: http.StatusInternalServerError, exitcode.Usage: http.StatusBadRequest,
		exitcode.BadBundle: http.StatusUnprocessableEntity, exitcode.Refused: http.StatusConflict, exitcode.Busy: http.StatusServiceUnavailable,
	}[code], client.Error{Message: err.Error(), Code: code})
}

func send(w http.ResponseWriter, status int, result any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(result)
}

// paced leaves gaps between reads of the state. Anyone may ask for those, and a writer must get its lock.
func (a *server) paced(handle func(*http.Request) (any, error)) func(*http.Request) (any, error) {
	return func(r *http.Request) (any, error) {
		a.pace.Lock()
		defer time.AfterFunc(20*time.Millisecond, a.pace.Unlock)
		return handle(r)
	}
}

// decode takes no body for an empty one. A misspelt field must not pass for a default.
func decode(r *http.Request, into any) error {
	decoder := json.NewDecoder(io.LimitReader(r.Body, 64<<10))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: %w", service.ErrBadRequest, err)
	}
	return nil
}

func (a *server) getLog(*http.Request) (any, error) {
	result := map[string]any{"schema": 1}
	return result, a.Reading(func(d *device.Device) (err error) {
		result["entries"], err = d.Env.ReadLog()
		return err
	})
}

// streamProgress sends one line of JSON now, and one for each change.
func (a *server) streamProgress(w http.ResponseWriter, r *http.Request) {
	const mostStreams = 32
	defer a.streams.Add(-1)
	if a.streams.Add(1) > mostStreams {
		sendError(w, fmt.Errorf("%w: too many streams are open", bootenv.ErrBusy))
		return
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	_ = a.Reading(func(d *device.Device) error {
		for last := (device.Progress{}); ; {
			if p := a.CurrentProgress(d); p != last {
				if err := cmp.Or(json.NewEncoder(w).Encode(p), http.NewResponseController(w).Flush()); err != nil {
					return err
				}
				last = p
			}
			select {
			case <-time.After(100 * time.Millisecond):
			case <-r.Context().Done():
				return nil
			}
		}
	})
}

func (a *server) postCheck(r *http.Request) (any, error) { return a.channel.CheckAll(r.Context()) }

func (a *server) postApprove(r *http.Request) (any, error) {
	var request struct {
		Version string `json:"version"`
	}
	if err := decode(r, &request); err != nil {
		return nil, err
	}
	return a.Approve(request.Version)
}

func (a *server) postPostpone(r *http.Request) (any, error) {
	var request struct {
		Duration string `json:"duration"`
	}
	if err := decode(r, &request); err != nil {
		return nil, err
	}
	return struct{}{}, a.Postpone(request.Duration)
}

func (a *server) postUpdates(r *http.Request) (any, error) {
	var request struct {
		Updates string `json:"updates"`
	}
	if err := decode(r, &request); err != nil {
		return nil, err
	}
	return struct{}{}, a.SetUpdates(request.Updates)
}

func (a *server) postInstall(r *http.Request) (any, error) {
	var request client.InstallRequest
	if err := decode(r, &request); err != nil {
		return nil, err
	}
	if request == (client.InstallRequest{}) {
		return a.Install(service.RequestedDownload, a.channel.Now)
	}
	install, err := service.FromSource(request, nil)
	if err != nil {
		return nil, err
	}
	return a.Install(service.Requested(request.Source), install)
}

func (a *server) postMark(r *http.Request) (any, error) {
	var request client.MarkRequest
	if err := decode(r, &request); err != nil {
		return nil, err
	}
	slot, err := a.Mark(request.State, cmp.Or(request.Slot, "booted"))
	return map[string]bootenv.Slot{"slot": slot}, err
}

func (a *server) postReset(r *http.Request) (any, error) {
	var request struct {
		Yes bool `json:"yes"`
	}
	if err := decode(r, &request); err != nil || !request.Yes {
		return nil, fmt.Errorf(`%w: a reset destroys all user data: send {"yes": true}`, service.ErrBadRequest)
	}
	return struct{}{}, a.With(func(d *device.Device) error {
		_, err := marks.Reset(a.Ctx, d)
		return err
	})
}
