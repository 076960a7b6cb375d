// Package installer runs one install: it reads a bundle from a file, a stream or a server,
// applies the policy, writes the slot that is not booted, and arms it.
package installer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"strings"
	"time"

	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/audit"
	"github.com/twinboot/twinboot/internal/state/config"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/pipeline"
	"github.com/twinboot/twinboot/internal/install/slotwriter"
	"github.com/twinboot/twinboot/internal/state/trailer"
	"github.com/twinboot/twinboot/internal/storage/blockdev"
)

// InstallOptions adjusts one install.
type InstallOptions struct {
	// Source says where the bundle is from, for the audit log. InstallURL sets it.
	Source string
	// BundleHash, if set, must match too.
	BundleHash *verity.Hash
	// AllowDowngrade accepts a version that is not newer, but none below the floor.
	AllowDowngrade bool
	// Force accepts an image that failed before.
	Force bool
	// AdjustHTTP, if set, may change the settings for this download.
	AdjustHTTP func(*config.HTTP) error
	// Progress, if set, is called often, on the caller's goroutine.
	Progress func(device.Progress)
	// Retrying, if set, is told of each network fault that will be retried, on any goroutine.
	Retrying func(fault error, pause time.Duration)
	// Identity is a file of age keys, in place of the configuration's, for an encrypted bundle.
	Identity string
	// Unattended is for a bundle that nobody chose. It must be newer than what the other
	// slot holds too, and BundleHash never stands in for its signature.
	Unattended bool
	// Supersede lets such a bundle take the place of a newer one in the other slot.
	Supersede bool
	// DownloadOnly writes the image to the other slot, which still counts as empty, and installs no component. A later install finds it all there.
	DownloadOnly bool
	// SystemOnly leaves out all but the slots' images.
	SystemOnly bool
	// Assumed, if set, stands in for the stored state, which it replaces only once the slot is whole.
	Assumed *bootenv.State
}

// Installed describes a finished install.
type Installed struct {
	// Slot is empty, and Tries 0, after a bundle without a root image, which needs no reboot.
	Slot    bootenv.Slot `json:"slot"`
	Version string       `json:"version"`
	Tries   int          `json:"tries"`
	// Components counts the files, single slots, handlers and applications that were updated.
	Components int `json:"components,omitempty"`
	// ComponentNames has those, like "app:web, file:/data/model.bin".
	ComponentNames string `json:"component_names,omitempty"`
	// Fetched counts the bytes taken from the source, Reused those of the image
	// that came from a slot, and Written those that went to the slot.
	Fetched int64 `json:"fetched"`
	Reused  int64 `json:"reused"`
	Written int64 `json:"written"`
	// Warning tells of components that were left out, of a boot state that is not kept safely, and of risks to the user's files.
	Warning string `json:"warning,omitempty"`
}

func (i *Installed) warn(message string) {
	i.Warning = strings.TrimPrefix(i.Warning+"; "+message, "; ")
}

// From writes a bundle to the slot that is not booted, and arms it. If source
// is a regular file, all of it is checked before the slot is touched. After an
// error, the device boots the slot that it runs now.
func From(ctx context.Context, d *device.Device, source io.Reader, options InstallOptions) (Installed, error) {
	return install(ctx, d, options, func() (io.Reader, error) { return source, nil })
}

// Examine reads only a bundle's head, and returns it if it is trusted. The error
// says why From would refuse it, as far as the head tells.
func Examine(ctx context.Context, d *device.Device, source io.Reader, options InstallOptions) (*manifest.Head, error) {
	return examine(ctx, d, options, func() (io.Reader, error) { return source, nil })
}

// An installation is what the steps of one install share.
type installation struct {
	*device.Device
	InstallOptions
	state           bootenv.State
	running, target blockdev.Device
	release         []func()

	source io.Reader
	// file is set if the source is a regular file.
	file *io.SectionReader
	// head, and the key that signed it, are set once the bundle is trusted.
	head   *manifest.Head
	key    []byte
	format format
	chain  trailer.Chain

	// isWorn is true if the target's medium has failed.
	isWorn bool

	// current is the payload that was last worked on.
	current     string
	announced   device.Progress
	announcedAt time.Time
}

// A format reads the rest of a bundle, once its head is trusted.
type format interface {
	// compatible is the name that this device has in bundles of the format.
	compatible() string
	// admit applies the policy that only its format has.
	admit(ctx context.Context) error
	// prepare checks all that can be checked before the first write.
	prepare(ctx context.Context) error
	// write writes the slot group's images, and completes the job's trailer.
	write(ctx context.Context, job *slotwriter.Job) error
	// finish installs the rest, and adds to the result what was installed, fetched and reused.
	finish(ctx context.Context, result *Installed) error
}

// An opener is called only once the device is known to be ready.
type opener func() (io.Reader, error)

func examine(ctx context.Context, d *device.Device, options InstallOptions, open opener) (*manifest.Head, error) {
	in, err := probe(ctx, d, options, open)
	if err != nil {
		d.LogFailure(ctx, in.entry(), err)
	}
	return in.head, err
}

func probe(ctx context.Context, d *device.Device, options InstallOptions, open opener) (*installation, error) {
	in := &installation{Device: d, InstallOptions: options}
	defer in.close()
	if err := in.openSlots(); err != nil {
		return in, err
	}
	return in, in.readHead(ctx, open)
}

func install(ctx context.Context, d *device.Device, options InstallOptions, open opener) (result Installed, err error) {
	in := &installation{Device: d, InstallOptions: options}
	unlock, err := d.Env.LockSlots()
	if err != nil {
		d.LogFailure(ctx, in.entry(), err)
		return result, err
	}
	result, err = in.run(ctx, open)
	in.close()
	entry := in.entry()
	outcome := device.Progress{Phase: "installed", Version: entry.Version, Source: entry.Source}
	if err != nil {
		outcome.Phase, outcome.Error = "failed", err.Error()
		if in.isWorn {
			entry.Code = audit.SlotFault
		}
		d.LogFailure(ctx, entry, err)
	}
	if err == nil && options.DownloadOnly {
		outcome.Phase = "downloaded"
	}
	d.Announce(outcome)
	unlock()
	if err == nil && !options.DownloadOnly && len(d.Config.Hooks.AfterInstall) > 0 {
		runAfterInstall(ctx, d, entry)
	}
	return result, err
}

// runAfterInstall lets the hook write to the new slot, as it may to add a device's own files to the boot partition.
func runAfterInstall(ctx context.Context, d *device.Device, entry audit.Entry) {
	protect, _ := d.UnprotectIdleSlot()
	_ = d.RunHook(ctx, "after_install", entry)
	// Another install may have begun meanwhile. Then that one puts the mark back.
	if unlock, err := d.Env.LockSlots(); err == nil {
		protect()
		unlock()
	}
}

func (in *installation) run(ctx context.Context, open opener) (Installed, error) {
	if err := in.openSlots(); err != nil {
		return Installed{}, err
	}
	// Only a bundle without a root image can be installed during a trial.
	_, busy := in.state.Vacate(in.Booted(in.state))
	err := in.readHead(ctx, open)
	if busy != nil && (in.head == nil || in.head.Root() != nil) {
		return Installed{}, busy
	}
	if err != nil {
		return Installed{}, err
	}
	if in.DownloadOnly && in.head.Root() == nil {
		return Installed{Version: in.head.Version}, nil
	}
	// A hook or a handler may write there too.
	protect, err := in.UnprotectIdleSlot()
	if err != nil && in.head.Root() != nil {
		return Installed{}, err
	}
	defer protect()
	if err := in.RunHook(ctx, "before_install", in.entry()); err != nil {
		return Installed{}, err
	}
	result, install := Installed{Version: in.head.Version}, in.format.finish
	if in.head.Root() != nil {
		// Opening the slot for writing unmounts it, which a bundle that is refused must not cause.
		if err := in.openTarget(os.O_RDWR | os.O_EXCL); err != nil {
			return Installed{}, err
		}
		install = in.installSystem
	}
	if err := in.format.prepare(ctx); err != nil {
		return Installed{}, err
	}
	err = install(ctx, &result)
	if counter, ok := in.source.(interface{ Fetched() int64 }); ok {
		result.Fetched = counter.Fetched()
	}
	return result, err
}

// holding keeps a device that has been opened until the install ends.
func (in *installation) holding(part blockdev.Device, release func(), err error) (blockdev.Device, error) {
	if err == nil {
		in.release = append(in.release, release)
	}
	return part, err
}

func (in *installation) openSlots() (err error) {
	if in.Assumed != nil {
		in.state = *in.Assumed
	} else if in.state, _, err = in.Load(); err != nil {
		return err
	}
	if in.running, err = in.holding(in.OpenSlot(in.Booted(in.state), os.O_RDONLY)); err != nil {
		return err
	}
	in.running = trailer.AsSigned(in.running)
	return in.openTarget(os.O_RDONLY)
}

func (in *installation) openTarget(flags int) (err error) {
	in.target, err = in.holding(in.OpenSlot(in.Booted(in.state).Other(), flags))
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: %s", err, in.OpenRemedy())
	}
	return err
}

func (in *installation) close() {
	for _, release := range in.release {
		release()
	}
}

// readHead sets head if the bundle is trusted, and fails unless it is admitted too.
func (in *installation) readHead(ctx context.Context, open opener) error {
	trusted, chain, err := in.TrustedKeys(in.stateForKeys())
	if err != nil {
		return err
	}
	if in.source, err = open(); err != nil {
		return err
	}
	in.file, in.chain = asFile(in.source), chain
	if in.file != nil {
		in.source = io.NewSectionReader(in.file, 0, in.file.Size())
	}
	magic := make([]byte, len(foreignMagic))
	err = pipeline.Interruptibly(ctx, func() error {
		n, err := io.ReadFull(in.source, magic)
		magic = magic[:n]
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	read := in.readOwnHead
	if string(magic) == foreignMagic {
		read = in.readForeignHead
	}
	trust := bundle.Trust{Keys: trusted, Hash: in.BundleHash, HashSuffices: in.Config.TrustBundleHash && !in.Unattended}
	if err := read(ctx, io.MultiReader(bytes.NewReader(magic), in.source), trust); err != nil {
		return err
	}
	if _, err := in.head.SignedBy(chain.Follow(in.Baked.Keys.Set)); err != nil && in.Baked.Verity && in.head.Root() != nil {
		return fmt.Errorf("with a verified root, init would not boot this: %w", err)
	}
	if err := in.admit(ctx); err != nil {
		return device.Refusal(err)
	}
	return in.format.admit(ctx)
}

// stateForKeys prefers the stored state to an assumed one, which has forgotten that a release has retired keys.
func (in *installation) stateForKeys() bootenv.State {
	if in.Assumed != nil {
		if stored, _, err := in.Load(); err == nil {
			return stored
		}
	}
	return in.state
}

// asFile returns the unread part of a regular file, or the bundle at the start of a device, and nil for a stream.
func asFile(source io.Reader) *io.SectionReader {
	file, ok := source.(*os.File)
	if !ok {
		return nil
	}
	info, statErr := file.Stat()
	start, seekErr := file.Seek(0, io.SeekCurrent)
	switch {
	case statErr != nil || seekErr != nil:
	case info.Mode().IsRegular():
		return io.NewSectionReader(file, start, info.Size()-start)
	case info.Mode().Type() == os.ModeDevice:
		// Whatever the device has behind the bundle is padding. The head is checked when it is read again.
		if head, err := manifest.Read(io.NewSectionReader(file, start, math.MaxInt64-start)); err == nil {
			return io.NewSectionReader(file, start, max(head.Size(), int64(len(head.Raw))))
		}
	}
	return nil
}

// entry describes an install, as far as it has come.
func (in *installation) entry() audit.Entry {
	e := audit.Entry{Event: audit.Install, Outcome: audit.Done, Source: in.Source}
	if in.head != nil {
		e.Version, e.BundleHash = in.head.Version, in.head.Hash.String()
		if in.head.Root() != nil {
			e.Slot, e.ImageHash = string(in.Booted(in.state).Other()), in.head.ImageHash().String()
		}
		if in.key != nil {
			e.Key = keys.ID(in.key)
		}
	}
	return e
}

func (in *installation) report(phase string, done, total int64) { in.reportOn("", phase, done, total) }

func (in *installation) reportOn(payload, phase string, done, total int64) {
	p := device.Progress{Payload: payload, Phase: phase, Done: done, Total: total, Version: in.head.Version, Source: in.Source}
	if in.Progress != nil {
		in.Progress(p)
	}
	if phase != in.announced.Phase || time.Since(in.announcedAt) >= progressInterval {
		in.announced, in.announcedAt = p, time.Now()
		in.Announce(p)
	}
}

const progressInterval = 200 * time.Millisecond
