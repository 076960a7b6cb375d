package initramfs

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/state/bootinfo"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/storage/medium"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
	"github.com/twinboot/twinboot/overlay"
)

// takePolicy applies the mounted image's own configuration.
func (m *machine) takePolicy() {
	own, err := config.Layer(inroot.Dir(slotMount), config.Path, m.Config)
	if err != nil {
		logf(levelWarning, "this image's configuration is not used: %v", err)
		m.info.ConfigError = oneLine(err.Error())
	}
	own.Reset.Keep = slices.Concat(m.Config.Reset.Keep, own.KeptByReset())
	m.Config.Policy = own.Policy
}

func (b *boot) assembleRoot(s *slot) error {
	plan := overlay.Plan{
		Slot: slotMount, Memory: memoryMount, Root: newRoot,
		Image: b.imageOf(s), Armed: b.chooser.State.Slot(s.Name).Armed, Config: b.Config.Root, Progress: b.Progress,
		Check: func(root string) error { return initCheck{root: inroot.Dir(root)}.run(s.init, 0) },
	}
	// Only during a trial, because then a kernel that trips over the other slot costs no more than a try.
	if b.isTrial(s) {
		other := &volume{node: b.Devices.Node(s.Name.Other()), mountPoint: otherMount}
		plan.MountOther = func() (string, error) { return otherMount, b.mountIdle(other) }
		defer other.release()
	}
	// A slot whose image is unknown could be using any layer.
	if other := b.chooser.State.Slot(s.Name.Other()); other.Hash != "" || other.Status == bootenv.Empty {
		plan.InUse, plan.OtherImage, plan.OtherArmed = []string{plan.Image, other.Hash}, other.Hash, other.Armed
	}
	finishShutdownPlan := b.prepareShutdown(s)
	switch {
	case b.Config.Partitions.Data == "":
		plan.MachineIDFile = filepath.Join(bootinfo.Dir, "machine-id")
		_ = os.WriteFile(plan.MachineIDFile, []byte(b.Env.Notes().MachineID()), 0o444)
		defer func() { _ = b.Env.Notes().SetMachineID(sysblock.ReadLine(plan.MachineIDFile) + "\n") }()
	case b.chooser.State.Reset.Underway():
		plan.Data = b.resetData(plan)
	default:
		plan.Data = b.mountData()
	}
	plan.Own, plan.OwnNeedsPlaceholders = b.showOwnFiles(), b.Config.NeedsPlaceholders()
	b.info.Image, b.info.HasData = plan.Image, plan.Data != ""
	if err := b.modules.load("overlay"); err != nil {
		b.Note("%v", err)
	}
	b.supervisor.allow(stepLimit)
	strictAgain := b.bearUnreadableFiles(&plan)
	result, err := overlay.Assemble(plan)
	strictAgain()
	for _, note := range result.Notes {
		b.Note("%s", note)
	}
	b.info.Degraded, b.info.Uppers = result.Degraded || b.info.HasData && !medium.IsWritableData(plan.Data), result.Uppers
	if err != nil {
		return err
	}
	b.info.Direct = result.Direct
	if err := finishShutdownPlan(); err != nil {
		b.Warn("a shutdown may not be clean: %v", err)
	}
	b.showMembers()
	b.guardFirstBoot(s)
	b.keepRecords()
	if files := config.ContractOf(b.Config.Board).Files; files != nil {
		b.showInRoot(stateMount, files.Mount)
	}
	return nil
}

func (b *boot) imageOf(s *slot) string {
	return cmp.Or(s.Hash, b.chooser.State.Slot(s.Name).Hash, "slot-"+string(s.Name))
}

func (m *machine) mountIdle(v *volume) (err error) {
	if err = v.open(); err == nil {
		err = v.device.SetReadOnly(true)
	}
	if err != nil {
		return err
	}
	return m.mountAny(v.node, v.mountPoint, unix.MS_RDONLY)
}
