// Package client lets an application talk to `twinctl agent`. docs/agent.md describes the routes.
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"net"
	"net/http"

	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/update"
)

// Status is the device's, with what only the agent knows.
type Status struct {
	update.Status
	Progress update.Progress `json:"progress"`
	// Offer is the release that waits for Approve, or nil.
	Offer *update.Offer `json:"offer"`
}

// InstallRequest names a bundle. Its options are those of `twinctl install`.
type InstallRequest struct {
	// Source is an absolute path or a URL. If it is empty, the channel's newest release is installed.
	Source         string `json:"source,omitempty"`
	BundleHash     string `json:"bundle_hash,omitempty"`
	AllowDowngrade bool   `json:"allow_downgrade,omitempty"`
	Force          bool   `json:"force,omitempty"`
}

// MarkRequest is "good", "bad" or "active", for a slot that defaults to the booted one.
type MarkRequest struct {
	State string `json:"state"`
	Slot  string `json:"slot,omitempty"`
}

// Error is the agent's answer to a request that failed.
type Error struct {
	Message string `json:"error"`
	// Code is what twinctl would exit with.
	Code int `json:"code"`
}

func (e *Error) Error() string { return e.Message }

// Client is safe for concurrent use.
type Client struct{ http http.Client }

// New returns a client for the agent's socket, or with "" for the default one.
func New(socket string) *Client {
	if socket == "" {
		socket = config.DefaultSocket
	}
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}
	return &Client{http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}}
}

// Status returns the slots, the progress, and any offer.
func (c *Client) Status(ctx context.Context) (status Status, err error) {
	err = c.call(ctx, http.MethodGet, "status", nil, &status)
	return status, err
}

// Check polls the channel now, and returns its newest release for this device, or nil.
func (c *Client) Check(ctx context.Context) (offer *update.Offer, err error) {
	err = c.call(ctx, http.MethodPost, "check", nil, &offer)
	return offer, err
}

// Install returns when the install has ended, with nil if the channel had nothing
// to install. Ending ctx only stops the waiting: Cancel stops the install.
func (c *Client) Install(ctx context.Context, request InstallRequest) (installed *update.Installed, err error) {
	err = c.call(ctx, http.MethodPost, "install", request, &installed)
	return installed, err
}

// Approve installs the release that Status offers. It returns nil if hawkBit allows that only later.
func (c *Client) Approve(ctx context.Context) (installed *update.Installed, err error) {
	err = c.call(ctx, http.MethodPost, "approve", nil, &installed)
	return installed, err
}

// Postpone is `twinctl postpone`, with a duration like "12h" or "3d".
func (c *Client) Postpone(ctx context.Context, duration string) error {
	return c.call(ctx, http.MethodPost, "postpone", map[string]string{"duration": duration}, nil)
}

// SetUpdates is `twinctl updates`, with "auto", "ask" or "off".
func (c *Client) SetUpdates(ctx context.Context, updates string) error {
	return c.call(ctx, http.MethodPost, "updates", map[string]string{"updates": updates}, nil)
}

// Cancel stops the agent's install, if it has one.
func (c *Client) Cancel(ctx context.Context) error {
	return c.call(ctx, http.MethodPost, "cancel", nil, nil)
}

// Mark is twinctl's mark-good, mark-bad or mark-active.
func (c *Client) Mark(ctx context.Context, request MarkRequest) error {
	return c.call(ctx, http.MethodPost, "mark", request, nil)
}

// Reset has the next boot destroy all user data.
func (c *Client) Reset(ctx context.Context) error {
	return c.call(ctx, http.MethodPost, "reset", map[string]bool{"yes": true}, nil)
}

// Progress yields the present progress and then each change, until ctx ends or an error is yielded.
func (c *Client) Progress(ctx context.Context) iter.Seq2[update.Progress, error] {
	return func(yield func(update.Progress, error) bool) {
		response, err := c.send(ctx, http.MethodGet, "progress", nil)
		if err != nil {
			yield(update.Progress{}, err)
			return
		}
		defer response.Body.Close()
		for decoder := json.NewDecoder(response.Body); ; {
			var p update.Progress
			if err := decoder.Decode(&p); ctx.Err() != nil || !yield(p, err) || err != nil {
				return
			}
		}
	}
}

func (c *Client) call(ctx context.Context, method, route string, request, result any) error {
	response, err := c.send(ctx, method, route, request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if result == nil {
		return nil
	}
	return json.NewDecoder(response.Body).Decode(result)
}

func (c *Client) send(ctx context.Context, method, route string, body any) (*http.Response, error) {
	var content []byte
	if body != nil {
		content, _ = json.Marshal(body)
	}
	request, err := http.NewRequestWithContext(ctx, method, "http://agent/v1/"+route, bytes.NewReader(content))
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("is `twinctl agent` running? %w", err)
	}
	if response.StatusCode == http.StatusOK {
		return response, nil
	}
	defer response.Body.Close()
	failure := &Error{Message: response.Status, Code: 1}
	_ = json.NewDecoder(response.Body).Decode(failure)
	return nil, failure
}
