package archive

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/u-root/u-root/pkg/cpio"
)

// addRescue adds u-root's commands, which are one program under many names.
func (t tree) addRescue(o Options) error {
	if err := t.addProgram(o, "rescue", "/bbin/bb"); err != nil {
		return err
	}
	commands, err := os.ReadFile(filepath.Join(o.Programs, "rescue.commands"))
	if err != nil {
		return fmt.Errorf("the rescue program's list of commands: %w", err)
	}
	for command := range strings.FieldsSeq(string(commands)) {
		t.add(cpio.Symlink("bbin/"+command, "bb"))
	}
	return nil
}
