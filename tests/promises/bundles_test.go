package promises

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

func TestReleasedTwinctlInstallsWhatIsBuiltFromAFolder(t *testing.T) {
	const script = `cd "$0"; PATH=$1:$PATH
twinboot keygen --out release
printf 'compatible = "acme"\nkeys = ["release.pub"]\n' >twinboot.toml
bundle='twinboot bundle --quick --key release.key --compatible acme --rootfs root'
install -D "$2" root/usr/bin/twinctl
$bundle --version 1 --out 1.twb
echo 2 >root/etc/version
$bundle --version 2 --previous 1.twb --out 2.twb
twinboot delta --key release.key --from 1.twb --to 2.twb --out delta.twb
twinboot image --config twinboot.toml --arch arm64 --bundle 1.twb --kernel release.pub --initramfs release.pub --slot-size 16M --data-size 8M --out disk.img
for bundle in 2.twb delta.twb; do "$2" --config twinboot.toml --disk disk.img install $bundle; done
# The tree that a new twinctl leaves goes stale when an old one writes the slot.
twinctl --config twinboot.toml --disk disk.img install 2.twb
"$2" --config twinboot.toml --disk disk.img install --allow-downgrade 1.twb
twinctl --config twinboot.toml --disk disk.img install 2.twb`
	for _, commit := range rig.Releases() {
		dir := t.TempDir()
		testkit.WriteFile(t, dir+"/root/etc/version", "1")
		testkit.Run(t, "sh", "-ec", script, dir, rig.Bin(), filepath.Join(rig.Released(t, commit), "bin/twinctl"))
	}
}

// Their manifests do not tell the size of a block, so it is found once the slot is written.
func TestReleasedBundleWithSmallBlocksIsNotArmedUnderVerity(t *testing.T) {
	const script = `cd "$0"; PATH=$1:$PATH
twinboot keygen --out release
printf 'compatible = "acme"\nkeys = ["release.pub"]\nverity = true\n' >twinboot.toml
for size in 1024 4096; do
	mke2fs -qF -t ext4 -b $size root.img 1M
	"$2" bundle --key release.key --compatible acme --rootfs root.img --version $size --out $size.twb
done
twinboot image --config twinboot.toml --arch arm64 --bundle 4096.twb --kernel release.pub --initramfs release.pub --slot-size 1M --data-size 8M --out disk.img
twinctl --config twinboot.toml --disk disk.img install --allow-downgrade 1024.twb 2>&1 | grep 'refused.*-b 4096'
twinctl --disk disk.img status | grep 'B: *empty'`
	for _, commit := range rig.Releases() {
		testkit.Run(t, "sh", "-ec", script, t.TempDir(), rig.Bin(), filepath.Join(rig.Released(t, commit), "bin/twinboot"))
	}
}

func TestReleasedTwinctlInstallsWhatAProjectBuilds(t *testing.T) {
	const script = `cd "$0"; PATH=$1:$PATH; export TWINBOOT_PROGRAMS=$PWD
mkdir -p arm64 root/etc root/sbin
touch arm64/init arm64/twinctl root/sbin/init root/etc/inittab
printf '%56sARM\144%64s' >kernel
twinboot keygen --out release
printf 'compatible = "acme"\nkeys = ["release.pub"]\n' >device.toml
cat device.toml - >twinboot.toml <<END
build = {arch = "arm64", kernel_image = "kernel", confirm = "boot", slot_size = "4M", data_size = "8M", sbom = "device.toml"}
END
for version in 1 2; do twinboot build --quick --version $version root; done
for bundle in 2.twb 1-to-2.twb; do "$2" --config device.toml --disk out/1.img install out/$bundle; done`
	for _, commit := range rig.Releases() {
		testkit.Run(t, "sh", "-ec", script, t.TempDir(), rig.Bin(), filepath.Join(rig.Released(t, commit), "bin/twinctl"))
	}
}

func TestAReleasedInitThatWouldNotBootIsRefused(t *testing.T) {
	const script = `cd "$0"; PATH=$1:$PATH
twinboot keygen --out release
printf 'compatible = "acme"\nkeys = ["release.pub"]\n' >twinboot.toml
TWINBOOT_PROGRAMS=$2 twinboot initramfs --config twinboot.toml --arch arm64 --out initramfs 2>&1 | grep 'init is from an earlier twinboot'
test ! -e initramfs`
	testkit.Run(t, "sh", "-ec", script, t.TempDir(), rig.Bin(), filepath.Join(rig.Released(t, "46e23b3"), "bin"))
}

// Its anchors lie where an earlier twinctl does not look.
func TestReleasedTwinctlDownloadsASquashfs(t *testing.T) {
	const script = `cd "$0"; PATH=$1:$PATH
twinboot keygen --out release
printf 'compatible = "acme"\nkeys = ["release.pub"]\n' >twinboot.toml
bundle='twinboot bundle --quick --key release.key --compatible acme'
$bundle --version 1 --rootfs root --filesystem squashfs --out 1.twb
echo 2 >root/etc/version
$bundle --version 2 --rootfs root --filesystem squashfs --previous 1.twb --out 2.twb
mksquashfs root 3.img -comp xz
$bundle --version 3 --rootfs 3.img --out 3.twb
twinboot image --config twinboot.toml --arch arm64 --bundle 1.twb --kernel release.pub --initramfs release.pub --slot-size 16M --data-size 8M --out disk.img
for source in "$3/2.twb" "$3/3.twb" "$3/1.twb" 3.twb -; do "$2" --config twinboot.toml --disk disk.img install --allow-downgrade "$source" <1.twb; done`
	for _, commit := range rig.Releases() {
		dir := t.TempDir()
		testkit.WriteFile(t, dir+"/root/etc/version", "1")
		testkit.WriteFile(t, dir+"/root/large", testkit.Random(1, 3<<20))
		server := httptest.NewServer(http.FileServer(http.Dir(dir)))
		t.Cleanup(server.Close)
		testkit.Run(t, "sh", "-ec", script, dir, rig.Bin(), filepath.Join(rig.Released(t, commit), "bin/twinctl"), server.URL)
	}
}
