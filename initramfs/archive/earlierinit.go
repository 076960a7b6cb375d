package archive

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"

	"github.com/twinboot/twinboot/internal/state/config"
)

// checkInitReads refuses the init of an earlier twinboot, which would stop at a baked key that it does not know.
// A Go program holds the tag of each key that it decodes, as text.
func checkInitReads(programs string, baked []byte) error {
	source := filepath.Join(programs, "init")
	content, err := os.ReadFile(source)
	if err != nil || !bytes.Contains(content, []byte("github.com/twinboot/twinboot/initramfs.")) {
		return err
	}
	for _, key := range keysOf(reflect.TypeFor[config.Config]()) {
		isBaked := regexp.MustCompile(`(?m)^(` + key + ` =|\[(.*\.)?` + key + `[].])`).Match(baked)
		if isBaked && !bytes.Contains(content, []byte(`toml:"`+key+`"`)) && !bytes.Contains(content, []byte(`toml:"`+key+`,`)) {
			return fmt.Errorf("%s is from an earlier twinboot, and would not boot, since it does not know the setting %s: "+
				"build the device's programs from the same version as twinboot", source, key)
		}
	}
	return nil
}

// keysOf lists the keys of a table's type, and those of the tables within it.
func keysOf(table reflect.Type) (keys []string) {
	if table.Kind() == reflect.Map {
		table = table.Elem()
	}
	if table.Kind() != reflect.Struct {
		return nil
	}
	for field := range table.Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		if key != "" && key != "-" {
			keys = append(keys, key)
		}
		keys = append(keys, keysOf(field.Type)...)
	}
	return keys
}
