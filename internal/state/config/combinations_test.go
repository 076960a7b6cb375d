package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/state/combos"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// The columns and rows of the manual's matrix, with the settings and options that each stands for.
var (
	matrixColumns = map[string]string{
		"Partitions":           "",
		"One partition":        "storage = \"files\"\n",
		"UBI":                  "storage = \"ubi\"\n",
		"U-Boot's environment": "contract = \"rauc\"\nfw_env_config = \"fw_env.config\"\n",
		"The same, on UBI":     "contract = \"rauc\"\nfw_env_config = \"fw_env.config\"\nstorage = \"ubi\"\n",
		"Strux":                "contract = \"strux\"\n",
	}
	matrixSettings = map[string]string{
		"`verity`":              "verity = true",
		"`kernel = \"kexec\"`":  "kernel = \"kexec\"",
		"`kernel = \"loader\"`": "kernel = \"loader\"",
		"`[data]`":              "data.encrypt = \"tpm2\"",
		"GRUB":                  "kernel = \"loader\"\nloader = \"grub\"",
		"A bootable slot":       "kernel = \"loader\"\nslots.boot = {a = \"x\", b = \"y\", bootable = true}",
		"`[slots]`":             "slots.apps = {a = \"x\", b = \"y\"}",
		"`[single_slots]`":      "single_slots.logo.partition = \"x\"",
		"`[bootloaders]`":       "bootloaders.spl.emmc = true",
	}
	matrixOptions = map[string]combos.InUse{
		"`twinboot build`":         {},
		"`twinboot image`":         {combos.NewDisk: true},
		"`twinboot image --board`": {combos.NewDisk: true, combos.Board: true},
		"A signed FIT":             {combos.NewDisk: true, combos.SignedFIT: true, combos.DeviceTree: true},
		"`twinctl --disk`":         {combos.DiskFlag: true},
		"`twinctl move-in`":        {combos.MoveIn: true},
	}
)

func TestManualAgreesWithTheRules(t *testing.T) {
	page, dir := string(testkit.ReadFile(t, "../../../docs/combinations.md")), t.TempDir()
	public, _ := testkit.Key("combinations")
	testkit.WriteFile(t, filepath.Join(dir, "key.pub"), keys.Ring{Set: keys.Set{public}}.PEM())
	testkit.WriteFile(t, filepath.Join(dir, "fw_env.config"), "/dev/mmcblk0 0x80000 0x4000\n")
	matrix, list, _ := strings.Cut(page, "## All rules")
	var columns []string
	rows := 0
	for line := range strings.Lines(matrix) {
		cells := strings.Split(strings.Trim(line, "| \n"), " | ")
		if !strings.HasPrefix(line, "| ") {
			continue
		} else if columns == nil {
			columns = cells
			continue
		}
		if matrixSettings[cells[0]] == "" && matrixOptions[cells[0]] == nil {
			t.Fatalf("the test does not know the row %s", cells[0])
		}
		rows++
		for i, column := range columns {
			text := "compatible = \"acme\"\nkeys = [\"key.pub\"]\n" + matrixColumns[column] + matrixSettings[cells[0]]
			conf, err := Load(testkit.WriteFile(t, filepath.Join(dir, "twinboot.toml"), text))
			if err == nil {
				err = CheckWith(conf, matrixOptions[cells[0]])
			}
			if (err == nil) != (cells[i+1] == "yes") {
				t.Errorf("%s with %s: the manual says %s, and the result is %v", cells[0], column, cells[i+1], err)
			}
		}
	}
	if rows != len(matrixSettings)+len(matrixOptions) || len(columns) != len(matrixColumns) {
		t.Errorf("the matrix has %d rows and %d columns", rows, len(columns))
	}
	var want strings.Builder
	for _, rule := range combos.Rules() {
		fmt.Fprintf(&want, "| %s | %s |\n", rule.Problem(), rule.Remedy)
	}
	if !strings.HasSuffix(list, "|---|---|\n"+want.String()) {
		t.Errorf("docs/combinations.md must end with these rows:\n%s", &want)
	}
}

func TestEachRuleCanRefuseByItself(t *testing.T) {
	for _, rule := range combos.Rules() {
		inUse := combos.InUse{rule.Excludes: true, rule.Needs: false}
		for _, option := range rule.If {
			inUse[option] = true
		}
		var broken combos.Rule
		if !errors.As(combos.Check(inUse), &broken) || broken.Error() != rule.Error() {
			t.Errorf("%q gives %q", rule.Problem(), broken.Problem())
		}
		delete(inUse, rule.If[0])
		if err := combos.Check(inUse); err != nil {
			t.Errorf("without %s, the result is still %v", rule.If[0], err)
		}
	}
}
