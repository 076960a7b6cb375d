package project

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/config"
)

// developmentKey names the pair of files, beside the project's, with which development builds are signed.
const developmentKey = "twinboot-dev"

// developmentMark is in each root that a development build has made.
const developmentMark = "/etc/twinboot/development"

// DevelopmentKey returns the path of that pair, without .key or .pub.
func (p *Project) DevelopmentKey() string { return beside(p.ConfigFile, developmentKey) }

// Develop takes all that is for shipped devices out of the project: its keys, its servers and its published folder.
// So a development build can be as open as its developer likes, and no shipped device takes it.
func (p *Project) Develop() error {
	ring, err := keys.Load(p.DevelopmentKey() + ".pub")
	if err != nil {
		return fmt.Errorf("%w: make a development build with `twinboot build --dev`", err)
	}
	p.Dev, p.IsAltered, p.Quick, p.Replace = true, true, true, true
	p.Out, p.Publish, p.Previous = filepath.Join(p.Out, "development"), "", nil
	p.Key, p.Signer, p.SignerKey, p.AlsoSign, p.StruxKey = p.DevelopmentKey()+".key", "", "", nil, ""
	p.SecureBootCert, p.SecureBootKey, p.SecureBootSigner = "", "", ""
	// Another key has signed them.
	p.FactoryBundles = nil
	p.LosesFIT = p.FITKey+p.FITSigner != ""
	p.FITKey, p.FITSigner, p.FITSignerKey, p.FITDisk = "", "", "", ""
	p.Config.Keys, p.Config.HawkBit = ring, config.HawkBit{}
	p.Config.Channel.URL, p.Config.Channel.ReportURL = "", ""
	h := &p.Config.HTTP
	h.BasicAuth, h.BasicAuthFile, h.HeadersFile, h.ClientCert, h.ClientKey, h.Headers, h.Cookies = "", "", "", "", "", nil, nil
	return nil
}

// CheckOrigin keeps the root of a development build, with its key, out of a release for shipped devices.
func (p *Project) CheckOrigin(root config.Files) error {
	if _, err := root.ReadFile(developmentMark); err == nil && !p.Dev {
		return fmt.Errorf("the root has %s, so it is from a development build: give the root that your build system made",
			developmentMark)
	}
	return nil
}

func (p *Project) refuseDevelopmentKey() error {
	ring, _ := keys.Load(p.DevelopmentKey() + ".pub")
	if slices.ContainsFunc(ring.Set, p.Config.Keys.Has) {
		return fmt.Errorf("%s: keys has %s.pub, so shipped devices would take development builds: take it out",
			p.ConfigFile, developmentKey)
	}
	return nil
}
