package config

import (
	"github.com/twinboot/twinboot/internal/state/combos"
	"github.com/twinboot/twinboot/internal/state/contract"
	"github.com/twinboot/twinboot/internal/state/layout"
	"github.com/twinboot/twinboot/internal/state/loader"
)

// CheckWith refuses what does not go together, among a configuration's settings and a command's options.
func CheckWith(c Config, options combos.InUse) error {
	usual := Default().Partitions
	usual.Data = c.Partitions.Data
	return combos.Check(combos.InUse{
		combos.Verity:        c.Verity,
		combos.Encryption:    c.EncryptsData(),
		combos.Recovery:      c.Recovery,
		combos.Kexec:         c.Kernel == KernelKexec,
		combos.KernelLoader:  c.Kernel == KernelLoader,
		combos.OtherLoader:   c.Loader != "",
		combos.GRUB:          c.Loader == loader.GRUB,
		combos.Tryboot:       c.Loader == loader.Tryboot,
		combos.Slots:         len(c.Slots) > 0,
		combos.BootableSlot:  c.BootMember() != "",
		combos.SingleSlots:   len(c.SingleSlots) > 0,
		combos.Bootloaders:   len(c.Bootloaders) > 0,
		combos.UBI:           LayoutOf(c.Board) == layout.UBI{},
		combos.Files:         LayoutOf(c.Board) == layout.Files{},
		combos.OwnDisk:       !c.IsAdopted(),
		combos.SharedEnv:     c.SharesEnvironment(),
		combos.Strux:         c.Contract == contract.Strux,
		combos.Bootcount:     c.Contract == contract.Bootcount,
		combos.BootcountKeys: c.Bootcount != Bootcount{},
		combos.EnvPartition:  c.Partitions.Env != "",
		combos.RenamedSlots:  c.Partitions != usual,
	}.With(options))
}
