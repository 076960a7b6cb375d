package emulated

import (
	"errors"
	"os"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
)

// copyToCard copies an image as if to a larger card, so that /data has room to grow.
func copyToCard(image, card string) error {
	const spare = 4 << 30
	target, err := os.OpenFile(card, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	size, err := atomicfile.CopySparse(target, image)
	return errors.Join(err, target.Truncate(size+spare), target.Close())
}
