package twinboot

import (
	"slices"
	"testing"

	"github.com/spf13/pflag"

	"github.com/twinboot/twinboot/internal/build/release/option"
)

func TestTheProjectHasEveryOptionOfTheSingleCommands(t *testing.T) {
	needsNoKey := map[string]string{
		"config": "it is the project's file", "compatible": "a setting of the device", "layout": "the device's contract",
		"version": "a flag of build", "replace": "a flag of build", "rootfs": "build's argument", "format": "strux_key",
		"bundle": "made by build", "initramfs": "made by build", "from": "the history", "to": "made by build",
	}
	singles, used := []string{"bundle", "sign", "delta", "publish", "initramfs", "image", "boot-image"}, map[string]bool{}
	others := []string{"init", "build", "run", "test", "promote", "withdraw", "keygen", "provision", "recovery-key", "boards", "info", "diff", "verify", "hash"}
	for _, cmd := range Command().Commands() {
		if !slices.Contains(singles, cmd.Name()) {
			if !slices.Contains(others, cmd.Name()) {
				t.Errorf("say whether build stands for the command %s", cmd.Name())
			}
			continue
		}
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			used[flag.Name] = true
			if hasKey := option.Name(flag.Name).Key() != ""; hasKey == (needsNoKey[flag.Name] != "") {
				t.Errorf("%s --%s must have either a key in [build], or a reason here", cmd.Name(), flag.Name)
			}
		})
	}
	for name := range needsNoKey {
		if !used[name] {
			t.Errorf("no command has --%s", name)
		}
	}
}
