package qemu

import (
	"slices"
	"testing"
)

func TestEmulatedPCHasASpareSocketUnlessTheUserCountsProcessors(t *testing.T) {
	for _, c := range []struct {
		arch   string
		hasKVM bool
		args   []string
		want   bool
	}{
		{"amd64", false, nil, true},
		{"amd64", false, []string{"-kernel", "/boot/vmlinuz-smp.1"}, true},
		{"amd64", false, []string{"-smp", "4"}, false},
		{"amd64", false, []string{"--smp", "4"}, false},
		{"amd64", false, []string{"-M", "smp.cpus=4"}, false},
		{"amd64", false, []string{"-M", "q35,smp.cpus=4"}, false},
		{"amd64", true, nil, false},
		{"arm64", false, nil, false},
	} {
		m := machines[c.arch]
		m.HasKVM = c.hasKVM
		if args := m.Command(c.args...).Args; slices.Contains(args, SpareSocket) != c.want {
			t.Errorf("%+v: %q", c, args)
		}
	}
}
