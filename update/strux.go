package update

import (
	"cmp"
	"context"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/internal/fetch"
	"github.com/twinboot/twinboot/internal/fsread"
	"github.com/twinboot/twinboot/internal/inroot"
	"github.com/twinboot/twinboot/internal/inspect"
	"github.com/twinboot/twinboot/internal/pipeline"
	"github.com/twinboot/twinboot/internal/slotwriter"
	"github.com/twinboot/twinboot/internal/strux"
	"github.com/twinboot/twinboot/internal/superblock"
)

// A struxParcel is a bundle in Strux's format.
type struxParcel struct {
	*installation
	reader *strux.Reader
	input  *chunkReader
	group  []member
	// verified is set for a file, which has been read once already.
	verified strux.Checkpoints
}

func (in *installation) readStruxHead(ctx context.Context, source io.Reader, trust bundle.Trust) error {
	trusted := in.struxKeys(in.booted(in.state))
	if !in.baked.TakesStrux() {
		trusted, trust.HashSuffices = nil, false
	}
	p := &struxParcel{installation: in, input: &chunkReader{source: source}}
	err := pipeline.Interruptibly(ctx, func() (err error) {
		p.reader, err = strux.Open(p.input)
		return err
	})
	if err == nil {
		err = p.reader.Verify(trusted, trust)
	}
	if err == nil {
		in.head, in.key, in.parcel = p.reader.Head, p.reader.Key, p
	}
	return err
}

func (*struxParcel) admit(context.Context) error { return nil }

// prepare leaves a file's reader at the payload again. What that says of itself no longer matters, since the checkpoints decide.
func (p *struxParcel) prepare(ctx context.Context) (err error) {
	if p.group, err = p.prepareGroup(ctx, nil); err != nil || p.file == nil {
		return err
	}
	if p.verified, err = p.reader.Check(ctx, func(done int64) { p.report("checking", done, p.reader.Payload.Size) }); err != nil {
		return err
	}
	first := p.reader.Manifest
	if p.reader, err = strux.Open(&chunkReader{source: p.file}); err == nil {
		p.reader.Manifest = first
	}
	return err
}

func (p *struxParcel) write(ctx context.Context, job *slotwriter.Job) error {
	size := p.reader.Payload.Size
	err := p.reader.Install(ctx, job, p.verified, func(done int64) { p.report("writing", done, size) })
	if err != nil {
		return err
	}
	// Its manifest does not say what the image holds, so that is looked up now.
	findings, _ := inspect.Image(io.NewSectionReader(p.target, 0, size), p.baked.Compatible)
	if err := p.baked.CheckImage(findings.Contents, p.kernelRelease); err != nil {
		return refusal(err)
	}
	return p.writeGroup(ctx, job, p.group)
}

func (p *struxParcel) finish(_ context.Context, result *Installed) error {
	result.Fetched = p.input.count.Load()
	return nil
}

// A chunkReader reads ever more at a time. To a server each read is a request, and a refusal should cost a small one.
type chunkReader struct {
	source io.Reader
	buffer []byte
	unread []byte
	count  atomic.Int64
}

func (c *chunkReader) Read(p []byte) (int, error) {
	const smallest, largest = 4 << 10, 2 << 20
	if len(c.unread) == 0 {
		if size := max(smallest, min(c.count.Load(), largest)); size >= 2*int64(len(c.buffer)) {
			c.buffer = make([]byte, size)
		}
		n, err := c.source.Read(c.buffer)
		if c.count.Add(int64(n)); n == 0 {
			return 0, err
		}
		c.unread = c.buffer[:n]
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// struxSystem reads what the booted image of a Strux device says, never through the overlay.
func (d *Device) struxSystem(booted bootenv.Slot) (strux.System, error) {
	switch {
	case d.baked.Contract != config.ContractStrux:
		return strux.System{}, nil
	case d.bootDir != "":
		return strux.ReadSystem(inroot.Dir(d.slotDir()))
	}
	slot, release, err := d.openSlot(booted, os.O_RDONLY)
	if err != nil {
		return strux.System{}, err
	}
	defer release()
	super, _ := superblock.Read(slot)
	if image, err := fsread.Open(slot, super.Type); err == nil {
		return strux.ReadSystem(image)
	}
	return strux.System{}, nil
}

// ownStruxKeys returns the RSA keys of the latest image that listed any keys, or nil if none has.
func (d *Device) ownStruxKeys(booted bootenv.Slot) [][]byte {
	if !d.baked.TakesStrux() {
		return nil
	}
	if system, _ := d.struxSystem(booted); system.Keys != nil || !d.slotKeys.IsEmpty() {
		return append(append([][]byte{}, system.Keys...), d.slotKeys.Strux...)
	}
	return d.readTrailer(booted).StruxKeys
}

func (d *Device) struxKeys(booted bootenv.Slot) [][]byte {
	own := d.ownStruxKeys(booted)
	if own == nil || d.config.SetsKeys {
		return append(own, d.config.Keys.Strux...)
	}
	return own
}

// struxProgress puts progress in Strux's words.
func struxProgress(p Progress, target bootenv.Slot) strux.Progress {
	s := strux.Progress{Status: "pending", Message: cmp.Or(p.Error, p.Phase), Slot: string(target), Version: p.Version, UpdatedAt: time.Now().UTC().Format(time.RFC3339)}
	share := func(of int64) int64 { return of * p.Done / max(p.Total, 1) }
	switch p.Phase {
	case "writing":
		if s.Status = "installing"; fetch.IsURL(p.Source) {
			s.Status = "downloading"
		}
		s.Progress, s.BytesWritten, s.TotalBytes = share(80), p.Done, p.Total
	case "verifying":
		s.Status, s.Progress, s.BytesWritten, s.TotalBytes = "installing", 80+share(19), p.Total, p.Total
	case "installed":
		s.Status, s.Progress = "completed", 100
	case "failed":
		s.Status = "failed"
	}
	return s
}
