package project

import (
	"bytes"
	"fmt"

	"github.com/pelletier/go-toml/v2"
)

// Start is what the user has said of a new project. Only Compatible is needed.
type Start struct {
	Compatible, Board, Cmdline, ChannelURL string
	Loaders                                []string
}

// Template returns a new project's file. Each setting that is given is in force, and the others are comments.
func Template(s Start) []byte {
	line := func(isGiven bool, key string, value, example any) string {
		prefix := ""
		if !isGiven {
			prefix, value = "# ", example
		}
		encoded, _ := toml.Marshal(map[string]any{key: value})
		if !bytes.ContainsAny(encoded, `"\`) {
			encoded = bytes.ReplaceAll(encoded, []byte("'"), []byte(`"`))
		}
		return prefix + string(bytes.TrimSpace(encoded))
	}
	return fmt.Appendf(nil, `# A twinboot project. All but [build] is the devices' configuration: see docs/configuration.md.

# The kind of device. It can never change once devices have shipped.
%s
# The keys whose bundles devices install.
keys = ["release.pub"]

# Decide these before you ship. To update kernels too, use "kexec" or "loader".
# kernel = "shared"
# verity = true
# Or "ubi" for raw flash, or "files" for a single partition.
# storage = "partitions"

# Decide this too before you ship: see docs/encrypted-data.md.
# [data]
# encrypt = "tpm2"
# escrow = ["age1..."]

[channel]
# Where devices look for releases, and how often.
%s
# interval = "6h"

[health]
# A new release is confirmed once these pass. With systemd and none of your own, no unit may have failed.
# checks = ["/usr/bin/my-self-test"]

# For "twinboot build": see docs/building.md.
[build]
key = "release.key"
# Or a program that signs, in place of that file.
# signer = "./sign"
# signer_key = "release.pub"
# The folder for your web server, which gets each release and its deltas.
%s
# What confirms a release: "agent", "boot" for every one that starts, or your "application".
confirm = "agent"
# Each device makes its own SSH host keys. "renew" also replaces those that devices were shipped with.
# ssh_host_keys = "device"

# "twinboot boards" lists the families, and the files that each needs.
%s
%s
# boot_files = ["firmware"]
# dtb = "my-board.dtb"
# efi_stub = "linuxx64.efi.stub"
# For U-Boot to verify the kernel: see docs/verified-boot.md.
# fit_key = "fit.key"
%s

# The largest root that a device can ever take. /data grows to fill the card.
slot_size = "1G"
data_size = "256M"
# A compressed root takes about a third of the flash, and its updates are larger downloads.
# filesystem = "squashfs"
# With storage = "ubi", as mtdinfo shows them.
# erase_size = "128K"
# page_size = 2048

# For "twinboot build --variant pro": any of the keys and tables above. See docs/releasing.md.
# [variant.pro]
# compatible = "acme-gateway-pro"
`,
		line(true, "compatible", s.Compatible, nil),
		line(s.ChannelURL != "", "url", s.ChannelURL, "https://updates.example.com/index.json"),
		line(s.ChannelURL != "", "publish", "www", "www"),
		line(s.Board != "", "board", s.Board, "allwinner"),
		line(len(s.Loaders) > 0, "loaders", s.Loaders, []string{"u-boot-sunxi-with-spl.bin"}),
		line(s.Cmdline != "", "cmdline", s.Cmdline, "console=ttyS0,115200"),
	)
}
