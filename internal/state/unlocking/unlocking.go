// Package unlocking is how init and twinctl talk to the program that unlocks an encrypted /data. That program stays
// as the initramfs has it, while twinctl is updated. So fields and operations are only ever added.
package unlocking

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/twinboot/twinboot/internal/state/provisioned"
)

// Where the program and its files are: in the initramfs, and below init's own folder on a running device.
const (
	ArchiveDir = "/unlock"
	RunningDir = "unlock"
)

// The files in those folders. Only a running device has a ProtectionFile.
const (
	ProgramFile    = "unlock"
	HelperFile     = "helper"
	SettingsFile   = "settings.json"
	ProtectionFile = "protection.json"
)

// MappingName is the device mapper's name for the open volume.
const MappingName = "twinboot-data"

// Limit is how long the program may take. A helper gets two minutes for each of several steps.
const Limit = 10 * time.Minute

// LargestBlob is the most that a keeper may make of a key. Three seals and the escrow share a header.
const LargestBlob = 2048

// SealOverhead is the most that Seal adds to its content.
const SealOverhead = 2 + LargestBlob + 16

// The values of Settings.Encrypt.
const (
	TPM    = "tpm2"
	Helper = "helper"
)

// Settings is the table [data] of a configuration.
type Settings struct {
	Encrypt string   `toml:"encrypt,omitempty" json:"encrypt"`
	Helper  string   `toml:"helper,omitempty" json:"-"`
	Cipher  string   `toml:"cipher,omitempty" json:"cipher,omitempty"`
	Escrow  []string `toml:"escrow,omitempty" json:"escrow,omitempty"`
}

// The operations.
const (
	// Open maps the volume. At the first boot, it makes the volume first.
	Open = "open"
	// Create makes and maps a new volume, whatever the partition holds.
	Create = "create"
	// Seal and Unseal turn Content into a form that only this device's initramfs can read, and back.
	Seal   = "seal"
	Unseal = "unseal"
	// Bind and Unbind seal the volume's key again: to the firmware that has booted, or to any.
	Bind   = "bind"
	Unbind = "unbind"
)

// Request is the program's input.
type Request struct {
	// Operation may be empty, to do nothing but Lock.
	Operation string `json:"operation"`
	// Lock keeps the TPM or the helper from revealing anything more until the next boot, even if the operation fails.
	Lock      bool   `json:"lock,omitempty"`
	Partition string `json:"partition,omitempty"`
	// KeepsSeals is for a trial, whose rollback may need an older seal.
	KeepsSeals bool `json:"keeps_seals,omitempty"`
	// Dead has the offsets of blocks that a new file system must spare.
	Dead    []int64 `json:"dead,omitempty"`
	Content []byte  `json:"content,omitempty"`
	// Provisioned is for Open and Create.
	Provisioned provisioned.Record `json:"provisioned,omitzero"`
	// RecoveryKey is for Bind while the volume is not open.
	RecoveryKey string `json:"recovery_key,omitempty"`
}

// Response is the program's output.
type Response struct {
	Error     string `json:"error,omitempty"`
	LockError string `json:"lock_error,omitempty"`
	// Node is the open volume's device.
	Node string `json:"node,omitempty"`
	// Content has, after Open and Create, the provisioned files. Provisioned, if set, must then be stored in place of the request's.
	Content     []byte             `json:"content,omitempty"`
	Provisioned provisioned.Record `json:"provisioned,omitzero"`
	// Notes tell of faults that the operation has worked around.
	Notes []string `json:"notes,omitempty"`
	// Weaknesses is set by each operation on the volume.
	Weaknesses []Weakness `json:"weaknesses,omitempty"`
}

// SealedFiles is how the state partition holds files that Seal has wrapped.
type SealedFiles struct {
	Sealed []byte `json:"sealed"`
}

// Weakness is a way in which the data is less safe than its encryption suggests.
type Weakness struct {
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
}

// Protection is what a running device knows of its encryption.
type Protection struct {
	Partition string `json:"partition"`
	// Obstacle is why /data is locked, and empty if it is open.
	Obstacle   string     `json:"obstacle,omitempty"`
	Weaknesses []Weakness `json:"weaknesses,omitempty"`
}

// Write stores the ProtectionFile in dir.
func (p Protection) Write(dir string) error {
	raw, err := json.Marshal(p)
	return cmp.Or(err, os.WriteFile(filepath.Join(dir, ProtectionFile), raw, 0o644))
}

// ReadProtection reads what Write has stored.
func ReadProtection(dir string) (p Protection, _ error) {
	raw, err := os.ReadFile(filepath.Join(dir, ProtectionFile))
	if err == nil {
		err = json.Unmarshal(raw, &p)
	}
	return p, err
}

// Call runs the program in dir. The response may have content beside an error.
func Call(dir string, request Request) (response Response, err error) {
	input, _ := json.Marshal(request)
	output, err := run(filepath.Join(dir, ProgramFile), input)
	if err == nil {
		err = json.Unmarshal(output, &response)
	}
	if err != nil {
		err = fmt.Errorf("the program %s: %w", ProgramFile, err)
		return Response{LockError: err.Error()}, err
	}
	if response.Error != "" {
		return response, errors.New(response.Error)
	}
	return response, nil
}

// run does without os/exec, which every init would pay for.
func run(program string, input []byte) ([]byte, error) {
	stdin, feed, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	drain, stdout, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, stdin.Close(), feed.Close())
	}
	defer drain.Close()
	process, err := os.StartProcess(program, []string{program}, &os.ProcAttr{Files: []*os.File{stdin, stdout, os.Stderr}})
	_, _ = stdin.Close(), stdout.Close()
	if err != nil {
		return nil, errors.Join(err, feed.Close())
	}
	defer time.AfterFunc(Limit, func() { _ = process.Kill() }).Stop()
	// The program reads all of its input before it writes.
	_, _ = io.Copy(feed, bytes.NewReader(input))
	_ = feed.Close()
	output, err := io.ReadAll(drain)
	state, waitErr := process.Wait()
	if err = cmp.Or(err, waitErr); err == nil && !state.Success() {
		err = errors.New(state.String())
	}
	return output, err
}
