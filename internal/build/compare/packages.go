package compare

import (
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

// packages is what a root has installed.
type packages struct {
	// source is empty if that is unknown.
	source   string
	versions map[string]string
	// owners has the package of each path but the folders, which packages share.
	owners map[string]string
}

func readPackages(t *tree, list map[string]string) packages {
	p := packages{versions: map[string]string{}, owners: map[string]string{}}
	for _, database := range [][2]string{
		{"dpkg", "/var/lib/dpkg/status"}, {"opkg", "/var/lib/opkg/status"}, {"opkg", "/usr/lib/opkg/status"},
		{"apk", "/lib/apk/db/installed"}, {"apk", "/usr/lib/apk/db/installed"},
	} {
		content, _ := t.ReadFile(database[1])
		if database[0] == "apk" {
			p.readAPK(t, string(content))
		} else {
			p.readStatus(t, path.Dir(database[1]), string(content))
		}
		if len(p.versions) > 0 {
			p.source = database[0]
			return p
		}
	}
	if list != nil {
		p.source, p.versions = "list", list
	}
	return p
}

func (p packages) own(t *tree, name, file string) {
	file = t.place(file)
	if e, isThere := t.entries[file]; isThere && e.kind != unix.S_IFDIR {
		p.owners[file] = name
	}
}

// readStatus reads the database of dpkg or of opkg, which have the same form.
func (p packages) readStatus(t *tree, dir, status string) {
	for paragraph := range strings.SplitSeq(status, "\n\n") {
		fields := map[string]string{}
		for line := range strings.Lines(paragraph) {
			key, value, _ := strings.Cut(line, ":")
			fields[key] = strings.TrimSpace(value)
		}
		name, state := fields["Package"], fields["Status"]
		if name == "" || strings.HasSuffix(state, "not-installed") || strings.HasSuffix(state, "config-files") {
			continue
		}
		// A library may be installed for several architectures, and its list is named for that.
		if fields["Multi-Arch"] == "same" {
			name += ":" + fields["Architecture"]
		}
		p.versions[name] = fields["Version"]
		files, _ := t.ReadFile(path.Join(dir, "info", name+".list"))
		for line := range strings.Lines(string(files)) {
			file, _, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
			p.own(t, name, file)
		}
	}
}

func (p packages) readAPK(t *tree, installed string) {
	var name, dir string
	for line := range strings.Lines(installed) {
		switch key, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ":"); key {
		case "P":
			name, dir = value, ""
		case "V":
			p.versions[name] = value
		case "F":
			dir = value
		case "R":
			p.own(t, name, path.Join(dir, value))
		}
	}
}
