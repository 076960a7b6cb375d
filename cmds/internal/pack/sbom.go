package main

import (
	"maps"
	"os/exec"
	"path"
	"slices"

	"github.com/twinboot/twinboot/internal/base/version"
)

// addSBOMs has CycloneDX's own tool describe each program in a parcel. programs has their files, by the SBOM's name.
func (p parcel) addSBOMs(programs map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(programs)) {
		// Without a serial number and a time, the same commit gives the same bytes.
		sbom, err := output(exec.Command("cyclonedx-gomod", "bin", "-json", "-std", "-noserial", "-notimestamp",
			"-version", version.OfBuild(), programs[name]))
		if err != nil {
			return err
		}
		p.files[path.Join("share/doc", p.name, "sbom", name+".cdx.json")] = []byte(sbom)
	}
	return nil
}
