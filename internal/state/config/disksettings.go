package config

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// DiskSettings has the board settings that a disk is built around, by their keys. If an initramfs has
// others, twinctl would write, sign or mark what the bootloader and the other slot do not expect.
type DiskSettings map[string]string

const dataKey = "data.encrypt"

// DiskSettingsOf returns a board's. Later releases compare these texts with their own, so none may ever change its form.
func DiskSettingsOf(b Board) DiskSettings {
	var members []string
	for _, name := range b.Members() {
		members = append(members, fmt.Sprintf("%s on %s and %s", name, b.Slots[name].A, b.Slots[name].B))
	}
	return DiskSettings{
		"compatible": b.Compatible,
		"contract":   b.Contract,
		"kernel":     b.Kernel,
		"loader":     b.MarkedLoader(),
		"verity":     strconv.FormatBool(b.Verity),
		dataKey:      b.DataEncryption(),
		"partitions": fmt.Sprintf("%s, %s, %s", b.Partitions.Env, b.Partitions.A, b.Partitions.B),
		"slots":      strings.Join(members, ", "),
		"bootable":   b.BootMember(),
		"bootcount":  strings.TrimSpace(fmt.Sprintf("%s %s %s", b.Bootcount.Variable, b.Bootcount.A, b.Bootcount.B)),
	}
}

// Check fails unless an initramfs with these settings suits a device that has had the earlier ones.
func (l DiskSettings) Check(earlier DiskSettings) error {
	for _, key := range slices.Sorted(maps.Keys(l)) {
		was, known := earlier[key]
		// A release that recorded all its settings, and did not know this one, had a plain /data.
		known = known || key == dataKey && len(earlier) > 1
		// Every install writes a tree, so verity can be turned on later.
		if known && was != l[key] && (key != "verity" || was == "true") {
			return fmt.Errorf("its %s is %q, and the device's is %q", key, l[key], was)
		}
	}
	return nil
}
