package compare

import (
	"encoding/csv"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
)

var packageName = regexp.MustCompile(`^\w[\w.+:@/-]*$`)

// ReadList returns the version of each package in a build system's list. That is Buildroot's manifest.csv,
// or has lines of NAME VERSION, of NAME ARCH VERSION as Yocto writes them, or of NAME - VERSION as OpenWrt does.
func ReadList(path string) (map[string]string, error) {
	raw, err := text.ReadUpTo(path, 16*text.MaxFileSize)
	if err != nil {
		return nil, err
	}
	content, err := text.Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	versions, isTable := readTable(content)
	for i, line := range strings.Split(content, "\n") {
		switch fields := strings.Fields(line); {
		case isTable || len(fields) == 0 || fields[0][0] == '#':
		case len(fields) > 3 || !packageName.MatchString(fields[0]):
			return nil, fmt.Errorf("%s:%d: it is no list of packages: give lines of NAME VERSION, "+
				"or a CSV file whose first line has PACKAGE and VERSION", path, i+1)
		case len(fields) == 1:
			versions[fields[0]] = ""
		default:
			versions[fields[0]] = fields[len(fields)-1]
		}
	}
	if len(versions) == 0 {
		return nil, fmt.Errorf("%s lists no package", path)
	}
	return versions, nil
}

func readTable(content string) (versions map[string]string, isTable bool) {
	reader := csv.NewReader(strings.NewReader(content))
	reader.FieldsPerRecord, reader.LazyQuotes, reader.TrimLeadingSpace = -1, true, true
	header, _ := reader.Read()
	column := func(title string) int {
		return slices.IndexFunc(header, func(cell string) bool { return strings.EqualFold(strings.TrimSpace(cell), title) })
	}
	name, version, versions := column("package"), column("version"), map[string]string{}
	if name < 0 || version < 0 {
		return versions, false
	}
	rows, _ := reader.ReadAll()
	for _, row := range rows {
		if len(row) > max(name, version) && strings.TrimSpace(row[name]) != "" {
			versions[strings.TrimSpace(row[name])] = strings.TrimSpace(row[version])
		}
	}
	return versions, true
}
