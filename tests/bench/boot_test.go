package bench

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// stopwatch is the root's init. The peers leave /proc mounted too.
const stopwatch = "#!/bin/sh\nread -r uptime _ </proc/uptime\nexport uptime\nexec /sbin/init\n"

// secondsInInit asks a device that has booted through the stopwatch.
func secondsInInit(b *testing.B, d *rig.Device) float64 {
	var start, end float64
	_, err := fmt.Sscan(d.Run(`echo $uptime; dmesg | sed -n 's/^\[ *\([0-9.]*\)\] Run .init as.*/\1/p'`), &end, &start)
	testkit.Check(b, err)
	return end - start
}

func peerArchives(b *testing.B, release string) string {
	const modules = "virtio_pci virtio_blk crc32c_generic ext4 overlay"
	return rig.Bootstrap(b, rig.Suite, "initramfs-peers-"+release, "initramfs-tools,tiny-initramfs-core,busybox,zstd,linux-image-"+release,
		`--customize-hook=echo MODULES=list >"$1/etc/initramfs-tools/conf.d/list" && printf '%s\n' `+modules+` >"$1/etc/initramfs-tools/modules"`,
		`--customize-hook=chroot "$1" mkinitramfs -o /initramfs-tools `+release,
		`--customize-hook=chroot "$1" mktirfs -o /tiny-initramfs -m no -M no --include-modules=$(echo `+modules+` | tr ' ' ,) `+release,
		"--customize-hook=copy-out /initramfs-tools /tiny-initramfs .")
}

func BenchmarkBoot(b *testing.B) {
	d := rig.NewDevice(b, rig.AMD64, rig.Setup{
		Direct: true, Config: "filesystems = [\"ext4\"]\n", Cmdline: "root=/dev/vda3 rootfstype=ext4 ro init=/stopwatch",
		Factory: []rig.Tweak{rig.Put("/stopwatch", stopwatch)},
	})
	peers := peerArchives(b, d.Kernel.Release)
	names := []string{"tiny-initramfs", "twinboot", "initramfs-tools"}
	archives := map[string][]byte{"twinboot": testkit.ReadFile(b, d.Path("initramfs"))}
	for _, name := range []string{"tiny-initramfs", "initramfs-tools"} {
		archives[name] = testkit.ReadFile(b, filepath.Join(peers, name))
	}
	boot := func(name string) float64 {
		testkit.WriteFile(b, d.Path("initramfs"), archives[name])
		d.Boot()
		defer d.Shutdown()
		return secondsInInit(b, d)
	}

	first := boot("twinboot")
	seconds := map[string][]float64{}
	for range runs {
		for _, name := range names {
			seconds[name] = append(seconds[name], boot(name))
		}
	}
	reference := median(seconds["tiny-initramfs"])
	fmt.Printf("\n| From `/init` to the root's init | Seconds | x tiny-initramfs | Archive MB |\n|---|--:|--:|--:|\n")
	for _, name := range names {
		fmt.Printf("| %s | %.2f | %.2f | %.2f |\n", name, median(seconds[name]), median(seconds[name])/reference, float64(len(archives[name]))/1e6)
	}
	fmt.Printf("| twinboot, an image's first boot (one run) | %.2f | %.2f | |\n\n", first, first/reference)
	judge(b, "boot time, x tiny-initramfs", median(seconds["twinboot"])/reference, limit{target: 1.25, guard: 1.7})
	judge(b, "boot time, x initramfs-tools", median(seconds["twinboot"])/median(seconds["initramfs-tools"]), limit{target: 0.45})
	judge(b, "initramfs, MB", float64(len(archives["twinboot"]))/1e6, limit{target: 2.8, guard: 2.9})
}

// BenchmarkEncryptedBoot has no peer, and so no target. Both devices have a TPM.
func BenchmarkEncryptedBoot(b *testing.B) {
	names, devices := []string{"plain", "encrypted"}, map[string]*rig.Device{}
	first, seconds := map[string]float64{}, map[string][]float64{}
	boot := func(d *rig.Device) float64 {
		d.Boot()
		defer d.Shutdown()
		d.WantStatus("booted=A A=good:1.0 B=empty:")
		return secondsInInit(b, d)
	}
	for i, settings := range []string{"", "data.encrypt = \"tpm2\"\n"} {
		devices[names[i]] = rig.NewDevice(b, rig.AMD64, rig.Setup{
			Direct: true, TPM: "chip", Config: "filesystems = [\"ext4\"]\n" + settings, Cmdline: "init=/stopwatch",
			Factory: []rig.Tweak{rig.Put("/stopwatch", stopwatch)},
		})
		first[names[i]] = boot(devices[names[i]])
	}
	for range runs {
		for _, name := range names {
			seconds[name] = append(seconds[name], boot(devices[name]))
		}
	}
	fmt.Printf("\n| /data | Seconds | x plain | First boot | Archive MB |\n|---|--:|--:|--:|--:|\n")
	for _, name := range names {
		size := float64(len(testkit.ReadFile(b, devices[name].Path("initramfs")))) / 1e6
		fmt.Printf("| %s | %.2f | %.2f | %.2f | %.2f |\n", name, median(seconds[name]), median(seconds[name])/median(seconds["plain"]), first[name], size)
	}
}
