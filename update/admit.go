package update

import (
	"cmp"
	"fmt"

	"github.com/twinboot/twinboot/internal/text"
	"github.com/twinboot/twinboot/internal/trailer"
	"github.com/twinboot/twinboot/internal/version"
)

// admit applies the device's policy to a trusted manifest.
func (in *installation) admit() error {
	head, root, booted := in.head, in.head.Root(), in.booted(in.state)
	running, capacity, compatible := in.state.Slot(booted), trailer.Capacity(in.target.Size()), in.baked.Compatible
	system, _ := in.struxSystem(booted)
	if _, isStrux := in.parcel.(*struxParcel); isStrux {
		compatible = cmp.Or(system.BSP, compatible)
	}
	running.Version = cmp.Or(running.Version, system.Version)
	switch {
	case head.Compatible != compatible:
		return fmt.Errorf("the bundle is for %q, and this device is %q: use a bundle made for it", head.Compatible, compatible)
	case root.Size > capacity:
		return fmt.Errorf("the image is too large: it has %s, and the slot holds %s: make it smaller", text.Size(root.Size), text.Size(capacity))
	case in.state.BelowFloor(head.Version):
		return fmt.Errorf("version %s is below this device's floor of %s, which no flag overrides: use a newer bundle", head.Version, in.state.Floor)
	case version.Compare(head.Version, running.Version) <= 0 && !in.AllowDowngrade:
		return fmt.Errorf("version %s is not newer than the booted %s: use --allow-downgrade to install it anyway", head.Version, running.Version)
	case in.state.HasFailed(root.Hash.String()) && !in.Force:
		return fmt.Errorf("the image in version %s failed before on this device: use --force to try it again", head.Version)
	case in.Unattended && version.Compare(head.Version, in.state.Newest()) <= 0:
		return fmt.Errorf("version %s is not newer than the %s that is installed already", head.Version, in.state.Newest())
	case root.Base != nil && running.Hash != "" && in.readTrailer(booted).StruxHash == "" && running.Hash != root.Base.Hash.String():
		return fmt.Errorf("this delta needs version %s (image %.12s), and the device runs %s (image %.12s): use the full bundle",
			root.Base.Version, root.Base.Hash, running.Version, running.Hash)
	}
	return in.baked.CheckImage(root.Contents, in.kernelRelease)
}
