package vm

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/testing/rig"
)

const dyingService = "[Service]\nExecStart=/bin/false\nRestart=on-failure\nRestartSec=5\n"

// The agent's own unit pulls a further service in, since the image's builder adds no links.
func wanting(unit, content string) map[string]string {
	return map[string]string{
		"/usr/lib/systemd/system/" + unit:                            content,
		"/usr/lib/systemd/system/twinboot-agent.service.d/more.conf": "[Unit]\nWants=" + unit + "\n",
	}
}

func TestHealthGateWithSystemd(t *testing.T) {
	runsIn(t, tierLong, onEachKernel)
	t.Parallel()
	d := rig.NewBlank(t, rig.AMD64, hurried(rig.Setup{
		Config: "tries = 1\nhealth = {settle = \"6s\", timeout = \"40s\"}\n",
		Direct: true, ImageFlags: []string{"--slot-size", "160M", "--data-size", "128M"}, Flavour: "cloud-amd64", Cmdline: debugShell,
	}))
	d.BuildInitramfs(d.Kernel, "initramfs", "--module", "virtio_pci", "--module", "virtio_blk")
	d.Bundle("1.0", debianImage(t, nil), "--key", "release.key")
	d.Bundle("1.1", debianImage(t, wanting("pump.service", dyingService)), "--key", "release.key")
	d.Bundle("1.2", debianImage(t, map[string]string{}), "--key", "release.key")
	d.BuildDisk()
	d.PowerOn()
	awaitDebian(d)

	// This service is down only for moments, which a look each second may never see. On a busy machine, one does.
	const impatient = `echo 'health = {settle = "6s", timeout = "7s"%s}' >/run/now.toml; twinctl --config /run/now.toml health`
	d.Run("systemd-run --unit flapping -p Restart=always -p RestartSec=0 -p StartLimitIntervalSec=0 sleep 4")
	d.WantExit(fmt.Sprintf(impatient, ""), 1, ": flapping.service")
	d.WantExit(fmt.Sprintf(impatient, `, units = ["flapping.service"]`), 1, "flapping.service")
	d.Run("systemctl stop flapping")

	// The device's modem is missing: one service for it has failed, and another keeps restarting.
	d.Run(`cd /etc/systemd/system; printf '` + strings.ReplaceAll(dyingService, "\n", `\n`) + `' >modem.service; head -n2 modem.service >sim.service;` +
		" systemctl add-wants multi-user.target modem.service sim.service && systemctl start modem sim")
	install := func(version string) {
		d.Run("mount -o ro /dev/vdb /mnt && twinctl install /mnt/" + version + ".twb")
		d.Send("reboot")
	}
	install("1.1")
	d.Expect("twinboot: booting 1.1")
	d.ExpectWithin(10*time.Minute, "slot B .* failed")
	enterDebugShell(d)
	d.WantFailure("1.1", "tries-exhausted", ": pump.service")

	d.Run("until systemctl is-failed sim; do sleep 1; done")
	install("1.2")
	enterDebugShell(d)
	d.Run("while twinctl status | grep -q pending; do sleep 1; done")
	if status := d.Status(); status.Slots["B"].State != "good" || !slices.Equal(status.ExcusedUnits, []string{"modem.service", "sim.service"}) {
		t.Errorf("%+v", status)
	}
	d.WantExit(fmt.Sprintf(impatient, `, units = ["sim.service"]`), 1, "unit sim.service")
}
