package inspect

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/install/installer"
	"github.com/twinboot/twinboot/internal/state/config"
)

// Doubts lists settings that a device accepts, and that then keep it from updating.
func Doubts(conf config.Config) (doubts []string) {
	deadline := conf.ConfirmDeadline
	if deadline.Duration > 0 && conf.Health.Timeout.Duration > deadline.Duration {
		doubts = append(doubts, fmt.Sprintf("health.timeout is %v, but confirm_deadline reboots a trial after %v: "+
			"lower the one, or raise the other", conf.Health.Timeout, deadline))
	}
	if err := installer.CheckHeaders(conf.HTTP); err != nil {
		doubts = append(doubts, fmt.Sprintf("with these [http] settings, every download will fail: %v", err))
	}
	if conf.HawkBit.URL == "" && conf.HawkBit != (config.HawkBit{}) {
		doubts = append(doubts, "[hawkbit] has no url, so the agent polls no server")
	}
	return doubts
}

// LoaderDoubt says why the bootloader may not find a kernel in a root, or returns "".
// compression is a squashfs's, and else empty.
func LoaderDoubt(board config.Board, filesystem, compression string) string {
	name := board.MarkedLoader()
	if name == "" || board.BootMember() != "" {
		return ""
	}
	const doubt = `with kernel = "loader" the bootloader must read the image, and few builds of %s read %s: use %s, or a boot partition for each slot`
	switch loader := config.LoaderOf(board); {
	case loader.Reads(filesystem, compression):
		return ""
	case loader.Reads(filesystem, "gzip"):
		return fmt.Sprintf(doubt, name, filesystem+" with "+compression, "gzip")
	}
	return fmt.Sprintf(doubt, name, filesystem, "ext4")
}

// certificateFiles and certificateDirs are where Go looks for the authorities that a system trusts.
var (
	certificateFiles = []string{
		"/etc/ssl/ca-bundle.pem", "/etc/pki/tls/cacert.pem", "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem", "/etc/ssl/cert.pem",
	}
	certificateDirs = []string{"/etc/ssl/certs", "/etc/pki/tls/certs"}
)

// Certificates warns of a root that could not verify its own update server. No test without a network shows that.
func Certificates(root config.Files, conf config.Config) (warnings []string) {
	usesTLS := slices.ContainsFunc([]string{conf.Channel.URL, conf.Channel.ReportURL, conf.HawkBit.URL}, func(address string) bool {
		return strings.HasPrefix(strings.ToLower(address), "https:")
	})
	isThere := func(name string) bool {
		_, err := root.ReadFile(name)
		return !errors.Is(err, fs.ErrNotExist)
	}
	if !usesTLS || conf.HTTP.CA != "" || len(entries(root, certificateDirs...)) > 0 || slices.ContainsFunc(certificateFiles, isThere) {
		return nil
	}
	return []string{"the root has no certificates, so devices cannot reach their https server, and get no update from it: " +
		"install ca-certificates in the root, or set http.ca"}
}
