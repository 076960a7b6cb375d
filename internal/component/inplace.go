package component

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/blockdev"
	"github.com/twinboot/twinboot/internal/command"
	"github.com/twinboot/twinboot/internal/slotwriter"
	"github.com/twinboot/twinboot/internal/text"
	"github.com/twinboot/twinboot/internal/trailer"
)

// A singleSlot is a partition without a twin, so a power cut leaves it half written.
type singleSlot struct {
	*Component
	partition blockdev.Device
	release   func()
}

func (*singleSlot) isPresent(bool) bool { return true }
func (*singleSlot) check() error        { return nil }

func (s *singleSlot) prepare(ctx context.Context) error {
	partition, release, err := s.device.OpenSingleSlot(s.device.Config.SingleSlots[s.to.Name].Partition)
	if err != nil {
		return err
	}
	s.partition, s.release = partition, release
	size := trailer.TreeOffset(s.parts[0].Payload().Size)
	if size > partition.Size() {
		return fmt.Errorf("%w: the image is too large: it has %s, and the slot holds %s", bootenv.ErrRefused, text.Size(size), text.Size(partition.Size()))
	}
	return s.parts[0].Prepare(ctx, nil, io.NewSectionReader(partition, 0, size))
}

func (s *singleSlot) install(ctx context.Context, w *slotwriter.Writer) error {
	_, err := w.Write(ctx, s.partition, s.parts[0].Image(), false)
	return err
}

func (s *singleSlot) close() {
	if s.release != nil {
		s.release()
	}
}

// A handler is a program that the payload is piped to.
type handler struct{ *Component }

func (handler) isPresent(bool) bool { return true }
func (handler) close()              {}

func (h handler) words() []string { return strings.Fields(h.device.Config.Handlers[h.to.Name].Command) }

func (h handler) check() error                      { return command.Check(h.words()[0]) }
func (h handler) prepare(ctx context.Context) error { return h.parts[0].Prepare(ctx, nil, nil) }

func (h handler) install(ctx context.Context, _ *slotwriter.Writer) error {
	if err := h.noteRun(); err != nil {
		return err
	}
	return command.Command{
		Words: h.words(), Limit: h.device.Config.Handlers[h.to.Name].Limit(), Feed: h.parts[0].Stream,
		Env: []string{"TWINBOOT_HANDLER=" + h.to.Name, "TWINBOOT_VERSION=" + h.Version, fmt.Sprint("TWINBOOT_SIZE=", h.parts[0].Payload().Size)},
	}.Run(ctx)
}
