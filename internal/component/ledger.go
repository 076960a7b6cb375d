// Package component installs what is no part of the A/B system: files, single slots,
// handlers' payloads and applications. It keeps a ledger of their versions and failures.
package component

import (
	"errors"
	"fmt"
	"slices"

	"github.com/twinboot/twinboot/internal/text"
	"github.com/twinboot/twinboot/internal/version"
)

// Record is what is known of one component.
type Record struct {
	// Version is the one that was installed last. An application that is rolled back or removed keeps it.
	Version string `json:"version,omitempty"`
	Digest  string `json:"digest,omitempty"`
	// Withdrawn is true if someone has rolled that back or removed it.
	Withdrawn bool `json:"withdrawn,omitempty"`
	// Failures has the latest, oldest first.
	Failures []Failure `json:"failures,omitempty"`
	// Started is the digest of an install that has not succeeded, and Starts how often that was cut short.
	Started string `json:"started,omitempty"`
	Starts  int    `json:"starts,omitempty"`
	// Lost is set by Survey, and not stored.
	Lost bool `json:"-"`
}

// Failure is a release that is not tried again unasked.
type Failure struct {
	Version string `json:"version"`
	Digest  string `json:"digest"`
	// Reason is kept only for the latest.
	Reason string `json:"reason,omitempty"`
}

// Ledger has a record for each component, by a name like "app:web".
type Ledger map[string]Record

// Fail remembers a release.
func (r Record) Fail(version, digest, reason string) Record {
	const mostFailures, longestReason = 8, 200
	var kept []Failure
	for _, f := range r.Failures[max(0, len(r.Failures)-mostFailures+1):] {
		if f.Reason = ""; f.Digest != digest {
			kept = append(kept, f)
		}
	}
	r.Failures = append(kept, Failure{version, digest, fmt.Sprintf("%.*s", longestReason, text.Line(reason))})
	return r
}

// HasFailed reports whether any build of a version has.
func (r Record) HasFailed(version string) bool {
	return slices.ContainsFunc(r.Failures, func(f Failure) bool { return f.Version == version })
}

// Rules is what an install may override.
type Rules struct {
	AllowDowngrade, Force, Unattended bool
	// Tries bounds how often an install that is cut short, as by a handler that reboots, begins again unasked.
	Tries int
}

// errInstalled means that a component needs nothing.
var errInstalled = errors.New("is installed already")

// admit judges a release. present is false if the device has lost what it had of the component.
func (r Record) admit(release, digest string, present bool, rules Rules) error {
	order := version.Compare(release, r.Version)
	switch {
	case slices.ContainsFunc(r.Failures, func(f Failure) bool { return f.Digest == digest }) && !rules.Force:
		return errors.New("failed before on this device: use --force to try it again")
	case r.Started == digest && r.Starts >= rules.Tries && rules.Unattended:
		return fmt.Errorf("was cut short %d times: install it with twinctl", r.Starts)
	case order > 0 || rules.AllowDowngrade:
		return nil
	case order < 0:
		return fmt.Errorf("is older than the %s that this device has had: use --allow-downgrade to install it anyway", r.Version)
	case r.Withdrawn && rules.Unattended:
		return errors.New("has been taken off this device: install it with twinctl")
	case present && !r.Withdrawn && (r.Started == "" || rules.Unattended):
		// After a later release has failed half way, a person may put this one back.
		return errInstalled
	}
	return nil
}
