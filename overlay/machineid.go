package overlay

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/twinboot/twinboot/internal/atomicfile"
	"github.com/twinboot/twinboot/internal/inroot"
	"github.com/twinboot/twinboot/internal/uuid"
)

// setMachineID shows the device's own id in /etc, whatever the image was built with.
func (a *assembly) setMachineID() error {
	saved := a.MachineIDFile
	if a.Data != "" {
		saved = filepath.Join(a.Data, machineIDFile)
	} else if saved == "" {
		return nil
	}
	id, err := os.ReadFile(saved)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if len(id) != 33 {
		fresh, err := uuid.New()
		if err != nil {
			return err
		}
		id = fmt.Appendf(nil, "%x\n", fresh)
		if err := errors.Join(os.MkdirAll(filepath.Dir(saved), 0o700), atomicfile.Write(saved, 0o444, id)); err != nil {
			return err
		}
	}
	target, err := inroot.Dir(a.Root).Path("/etc/machine-id")
	if err != nil {
		return err
	}
	switch shown, err := os.ReadFile(target); {
	case bytes.Equal(shown, id):
		return nil
	case a.Uppers["/"] != "":
		return errors.Join(os.MkdirAll(filepath.Dir(target), 0o755), os.WriteFile(target, id, 0o444))
	case err == nil:
		return bind(saved, target)
	}
	return nil
}
