package vm

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

const (
	withTPM     = "data.encrypt = \"tpm2\"\n"
	keepsSerial = "reset.keep = [\"/data/serial\", \"/etc/keys\"]\n"
	// The shell joins the halves, so that no image and no log has the whole text.
	printSecret  = "echo TopSecret''Credential4711"
	secretText   = "TopSecretCredential4711"
	writeSecrets = "mkdir -p /etc/keys /var/lib && " + printSecret + " | tee /data/serial /etc/keys/a /home/note /var/lib/note >/dev/null && sync"
	// askForKey does what root could do to get the key of a swapped partition.
	askForKey = `echo '{"operation":"open","partition":"/dev/vda5"}' | `
)

// A sealed device has an escrow key, and its raw disk is searched when the test ends.
type sealed struct {
	*rig.Device
	t *testing.T
}

func newSealed(t *testing.T, board rig.Board, setup rig.Setup) sealed {
	t.Parallel()
	identity := t.TempDir() + "/escrow.age"
	rig.Host(t, "age-keygen", "-o", identity)
	setup.Config = fmt.Sprintf("data.escrow = [%q]\n", strings.TrimSpace(rig.Host(t, "age-keygen", "-y", identity))) + setup.Config
	d := sealed{rig.NewDevice(t, board, hurried(setup)), t}
	testkit.Check(t, os.Rename(identity, d.Path("escrow.age")))
	t.Cleanup(d.wantNothingInTheClear)
	return d
}

func sealedPC(t *testing.T, setup rig.Setup) sealed {
	setup.Config, setup.TPM, setup.Direct = withTPM+setup.Config, "first", true
	return newSealed(t, rig.AMD64, setup)
}

func (d sealed) wantNothingInTheClear() {
	d.t.Helper()
	d.PowerOff()
	wantNoSecretIn(d.t, testkit.ReadFile(d.t, d.Path("disk.img")))
}

func wantNoSecretIn(t *testing.T, content []byte) {
	t.Helper()
	for _, form := range testkit.Encodings([]byte(secretText)) {
		if bytes.Contains(content, form) {
			t.Errorf("the disk has %q in the clear", form)
		}
	}
}

func (d sealed) wantSecrets() {
	d.t.Helper()
	d.Want("cat /data/serial /etc/keys/a /home/note /var/lib/note | uniq -c | xargs", "4 "+secretText)
}

func (d sealed) recoveryKey() string {
	return strings.TrimSpace(d.Twinboot("recovery-key", "--identity", "escrow.age", "disk.img"))
}

// wantLocked also checks that the system has been given nothing of the partition.
func (d sealed) wantLocked(reason string) {
	d.t.Helper()
	if s := d.Status(); !s.Degraded || !strings.Contains(s.Encryption.Locked, reason) {
		d.t.Fatalf("want locked by %q: %+v, %+v", reason, s, s.Encryption)
	}
	d.WantExit("grep -E 'vda5|dm-.* /data ' /proc/mounts", 1, "")
	d.WantExit("twinctl doctor", 1, "/data is locked")
}

func (d sealed) wantWarning(text string, isThere bool) {
	d.t.Helper()
	warnings := d.Status().Warnings
	findings, _ := d.Try("twinctl doctor")
	if strings.Contains(strings.Join(warnings, "\n"), text) != isThere || strings.Contains(findings, text) != isThere {
		d.t.Fatalf("%q, want %v:\n%q\n%s", text, isThere, warnings, findings)
	}
}

func TestEncryptedDataFromFirstBootToReset(t *testing.T) {
	runsIn(t, tierCI, onEachKernel)
	d := sealedPC(t, rig.Setup{Config: keepsSerial + "root.direct = [\"/var/lib/store\"]\n", Factory: []rig.Tweak{rig.Put("/etc/motd", "1.0\n")}})
	d.Release("1.1", rig.Put("/etc/motd", "1.1\n"))
	testkit.Check(t, os.Truncate(d.Path("disk.img"), 512<<20))
	d.Boot()
	d.Run(writeSecrets + " && " + printSecret + " >/var/lib/store/note")
	d.Run("[ $(df -m /data | awk 'END {print $2}') -gt 200 ] && grep -q '/var/lib/store ext4' /proc/mounts")
	d.Run("twinctl status | grep -q 'encrypted with aes-xts-plain64; the key is sealed by tpm2'")
	d.wantWarning("Secure Boot is off", true)
	d.wantWarning("the root is not verified", true)
	if out := d.Run(askForKey + "/run/twinboot/unlock/unlock"); !strings.Contains(out, "the TPM is locked for this boot") {
		t.Errorf("the root has asked for the key: %s", out)
	}
	d.Update("1.1")
	d.wantSecrets()
	d.Want("cat /etc/motd /var/lib/store/note", "1.1\n"+secretText)

	before := d.recoveryKey()
	d.Run("twinctl reset --yes")
	for _, write := range d.Record(d.Boot) {
		wantNoSecretIn(t, write.Data)
	}
	d.Boot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
	d.Want("cat /data/serial /etc/keys/a; ls /home", secretText+"\n"+secretText)
	if d.recoveryKey() == before {
		t.Error("the reset has kept the key")
	}
}

func TestEncryptedDataWhenFullOrDamaged(t *testing.T) {
	runsIn(t, tierLong)
	e2fsck := rig.AMD64.Packages(t, "e2fsck-static") + "/sbin/e2fsck.static"
	d := sealedPC(t, rig.Setup{Factory: []rig.Tweak{rig.Copy("/sbin/e2fsck", e2fsck)}, ImageFlags: []string{"--data-size", "160M"}})
	d.Release("1.1", rig.Copy("/sbin/e2fsck", e2fsck))
	d.Boot()
	d.Run(writeSecrets + "; cat /dev/zero >/data/filler; sync")
	d.Install("1.1")
	d.Reboot()
	d.Run("twinctl mark-good && rm /data/filler")
	d.Reboot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
	d.wantSecrets()

	// That is the file system's superblock, which decrypts to noise.
	d.Shutdown()
	d.Overwrite("twinboot-data", 5<<20+1024, make([]byte, 1024))
	d.Boot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
	d.wantSecrets()

	headers := []int64{0, 32 << 10, 4<<20 + 512<<10}
	for i := range headers {
		d.PowerOff()
		for _, offset := range slices.Delete(slices.Clone(headers), i, i+1) {
			d.Overwrite("twinboot-data", offset, make([]byte, 4096))
		}
		d.Boot()
		d.wantSecrets()
	}
	d.PowerOff()
	for _, offset := range headers {
		d.Overwrite("twinboot-data", offset, make([]byte, 4096))
	}
	before := d.ReadPartition("twinboot-data")
	d.Boot()
	d.wantLocked("no copy")
	d.WantExit("twinctl reset --yes", 4, "--even-locked")
	if d.Shutdown(); !bytes.Equal(before, d.ReadPartition("twinboot-data")) {
		t.Error("a partition without a header was written")
	}
	d.Offline("reset", "--yes", "--even-locked")
	d.Boot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.1")
}

func TestReplacedTPMIsEnrolledWithTheRecoveryKey(t *testing.T) {
	runsIn(t, tierLong)
	d := sealedPC(t, rig.Setup{Config: "tries = 1\n", InitramfsFlags: []string{"--module", "dm_crypt"}})
	tools := rig.AMD64.WithLibraries(t, "cryptsetup-bin")
	rig.Host(t, "tar", "-C", tools, "--exclude=usr/share", "-cf", d.Path("media/cryptsetup.tar"), ".")
	d.Release("1.1")
	d.Release("1.2")
	d.Boot()
	d.Run(writeSecrets)
	d.Install("1.1")
	testkit.WriteFile(t, d.Path("media/key"), d.recoveryKey()+"\n")

	d.TPM = "second"
	d.PowerOff()
	before := d.ReadPartition("twinboot-data")
	d.Boot()
	d.WantStatus("booted=A A=good:1.0 B=bad:1.1 degraded")
	d.WantFailure("1.1", "tries-exhausted", "it cannot unlock /data")
	d.wantLocked("another TPM")
	d.Update("1.2")
	d.WantStatus("booted=B A=good:1.0 B=good:1.2 degraded")
	if !bytes.Equal(before, d.ReadPartition("twinboot-data")) {
		t.Error("the locked partition was written")
	}

	d.Run("mkdir /run/c /run/card && cd /run/c && tar -xf /media/cryptsetup.tar && mkdir -p dev proc sys run && mount --bind /dev dev && mount --bind /sys sys && mount --bind /proc proc")
	d.Run("DM_DISABLE_UDEV=1 chroot /run/c /sbin/cryptsetup open --readonly /dev/vda5 card </media/key")
	d.Want("mount -o ro,noload /dev/mapper/card /run/card && cat /run/card/serial", secretText)

	d.WantExit("twinctl data bind", 4, "--recovery-key")
	d.WantExit("tr 0-9 1-90 </media/key | twinctl data bind --recovery-key -", 1, "opens no keyslot")
	d.Run("mount -t tmpfs tmpfs /run && twinctl data bind --recovery-key /media/key && twinctl log | grep -q 'bind done'")
	d.Reboot()
	d.WantStatus("booted=B A=good:1.0 B=good:1.2")
	d.wantSecrets()
	for chip, reason := range map[string]string{"first": "another TPM", "": "there is no TPM"} {
		d.TPM = chip
		d.Boot()
		d.wantLocked(reason)
	}
}

func TestEncryptedDataAcrossAChangeOfSecureBoot(t *testing.T) {
	runsIn(t, tierLong)
	d := newSealed(t, rig.SecureOVMF, rig.Setup{Config: "tries = 1\nverity = true\n" + withTPM, TPM: "first"})
	d.Boot()
	d.Run(writeSecrets)
	if s := d.WantStatus("booted=A A=good:1.0 B=empty:"); len(s.Warnings) > 0 {
		t.Errorf("a sealed device has warnings: %q", s.Warnings)
	}
	bootUnder := func(firmware rig.Board) {
		d.Board = firmware
		d.Boot()
	}
	bootUnder(rig.OVMF)
	d.wantLocked("PCR 7")

	bootUnder(rig.SecureOVMF)
	d.Run("twinctl data unbind")
	d.wantWarning("the key is unbound", true)
	bootUnder(rig.OVMF)
	d.wantSecrets()
	d.Run("twinctl data bind")
	d.Reboot()
	d.wantSecrets()
	d.wantWarning("the key is unbound", false)
	d.wantWarning("Secure Boot is off", true)
	bootUnder(rig.SecureOVMF)
	d.wantLocked("PCR 7")
}

func TestEncryptedDataAcrossAKernelUpdateAndItsRollback(t *testing.T) {
	runsIn(t, tierLong)
	grub := rig.AMD64.Packages(t, "grub-efi-amd64-bin") + "/usr/lib/grub/x86_64-efi/monolithic/grubx64.efi"
	d := newSealed(t, rig.OVMF, rig.Setup{
		Config: throughGRUB + withTPM, TPM: "first", Factory: []rig.Tweak{rig.WithKernel("amd64")}, ImageFlags: []string{"--loader", grub},
	})
	d.Suite = "trixie"
	d.Release("1.1", rig.WithKernel("amd64"), rig.As("folder"))
	d.Boot()
	d.Run(writeSecrets)
	old := d.Run("uname -r")
	d.Install("1.1")
	d.Reboot()
	d.WantStatus("booted=B A=good:1.0 B=pending:1.1 tries=0")
	d.Run("[ $(uname -r) != " + old + " ]")
	d.wantSecrets()
	d.Reboot()
	d.WantStatus("booted=A A=good:1.0 B=bad:1.1")
	d.Want("uname -r", old)
	d.wantSecrets()
}

func TestRescueShellGetsNoKey(t *testing.T) {
	runsIn(t, tierLong)
	d := sealedPC(t, rig.Setup{InitramfsFlags: []string{"--rescue"}})
	d.Boot()
	d.WantStatus("booted=A A=good:1.0 B=empty:")
	d.Run(writeSecrets)
	d.Cmdline += " twinboot.rescue"
	d.PowerOn()
	d.Expect("twinboot: rescue shell")
	d.Send(askForKey + "/unlock/unlock")
	d.Expect(`"error":"the TPM is locked for this boot`)
}

// This helper's "fuse" is a word of the kernel's command line.
const scriptedHelper = `#!/bin/busybox sh
fuse=$(busybox grep -o 'fuse=[a-z]*' /proc/cmdline)
case $1 in
seal) echo "$fuse"; busybox base64 | busybox tr a-zA-Z n-za-mN-ZA-M ;;
reveal)
	read -r owner
	[ "$owner" = "$fuse" ] && [ ! -e /run/locked ] || { echo refused by the element >&2; exit 1; }
	busybox tr a-zA-Z n-za-mN-ZA-M | busybox base64 -d ;;
lock) : >/run/locked ;;
esac
`

func TestHelperKeepsTheKeyAcrossKexec(t *testing.T) {
	runsIn(t, tierLong)
	helper := testkit.WriteFile(t, t.TempDir()+"/helper", scriptedHelper)
	d := newSealed(t, rig.ARM64, rig.Setup{
		Config: fmt.Sprintf("tries = 1\nkernel = \"kexec\"\n%sdata.encrypt = \"helper\"\ndata.helper = %q\ndata.cipher = \"adiantum\"\n", keepsSerial, helper),
		Direct: true, Cmdline: "fuse=one", Factory: []rig.Tweak{rig.WithKernel("arm64")},
		InitramfsFlags: []string{"--add", rig.ARM64.Packages(t, "busybox-static") + "/bin/busybox:/bin/busybox"},
	})
	d.Release("1.1", rig.WithKernel("arm64"))
	testkit.WriteFile(t, helper, strings.Replace(scriptedHelper, "read -r owner", "owner=lost", 1))
	d.Release("1.2", rig.WithKernel("arm64"))
	d.Boot()
	d.Run(writeSecrets)
	d.Run("twinctl status | grep -q 'adiantum.*sealed by helper'")
	d.Run(askForKey + "/run/twinboot/unlock/unlock | grep -q 'refused by the element'")
	d.WantExit("twinctl data unbind", 1, "only a key in a TPM")
	d.Update("1.1")
	d.Run("grep -q twinboot.entered=B /proc/cmdline")
	d.Install("1.2")
	d.Reboot()
	d.WantStatus("booted=B A=bad:1.2 B=good:1.1")
	d.WantFailure("1.2", "tries-exhausted", "refused by the element")
	d.wantSecrets()
	d.Run("twinctl reset --yes")
	d.Reboot()
	d.Want("cat /data/serial; ls /home", secretText)
}

// cutAtEveryWrite boots from each state that the disk was in before the root started.
func (d sealed) cutAtEveryWrite(check func()) {
	writes := d.Record(func() { d.PowerOn(); d.Expect("twinboot: booting") })
	if len(writes) < 10 {
		d.t.Fatalf("only %d writes were recorded", len(writes))
	}
	for i, write := range writes {
		wantNoSecretIn(d.t, write.Data)
		d.Rewind(writes[:i+1])
		d.Boot()
		d.WantStatus("booted=A A=good:1.0 B=empty:")
		check()
	}
	d.t.Logf("%d cuts", len(writes))
}

func TestEncryptedFirstBootSurvivesACutAtEveryWrite(t *testing.T) {
	runsIn(t, tierLong)
	d := sealedPC(t, rig.Setup{ImageFlags: []string{"--data-size", "8M"}})
	d.cutAtEveryWrite(func() { d.Run(writeSecrets) })
}

func TestEncryptedResetSurvivesACutAtEveryWrite(t *testing.T) {
	runsIn(t, tierLong)
	d := sealedPC(t, rig.Setup{Config: keepsSerial, ImageFlags: []string{"--data-size", "8M"}})
	d.Boot()
	d.Run(writeSecrets + " && twinctl reset --yes")
	before := d.recoveryKey()
	d.Shutdown()
	d.cutAtEveryWrite(func() {
		d.Want("cat /data/serial /etc/keys/a; ls /home", secretText+"\n"+secretText)
		if d.recoveryKey() == before {
			t.Fatal("the reset has kept the key")
		}
	})
}

func TestFiftyKillsDoNotLockTheTPM(t *testing.T) {
	runsIn(t, tierLong)
	d := sealedPC(t, rig.Setup{})
	start := time.Now()
	d.Boot()
	bootTime := time.Since(start)
	d.Run(writeSecrets)
	random := rand.New(rand.NewPCG(*seed, 0))
	for kill := range 50 {
		d.PowerOn()
		// Every other kill comes once the TPM has given the key, and the rest at any moment.
		if kill%2 == 0 {
			d.Expect("twinboot: booting")
		} else {
			time.Sleep(time.Duration(random.Int64N(int64(bootTime))))
		}
	}
	d.Boot()
	d.WantStatus("booted=A A=good:1.0 B=empty:")
	d.wantSecrets()
}

func TestTestBringsATPMOrStandsInForAHelper(t *testing.T) {
	runsIn(t, tierLong)
	t.Parallel()
	stub := rig.AMD64.Packages(t, "systemd-boot-efi") + "/usr/lib/systemd/boot/efi/linuxx64.efi.stub"
	for standIn, p := range map[string]project{
		"swtpm":         newProject(t, rig.AMD64, "tries = 1\n"+withTPM+quickGate, fmt.Sprintf("board = \"uefi\"\nefi_stub = %q\n", stub)),
		"neither a TPM": newProject(t, rig.ARM64, "tries = 1\n"+withTPM+quickGate, ""),
		"helper":        newProject(t, rig.ARM64, "tries = 1\ndata = {encrypt = \"helper\", helper = \"helper\"}\n"+quickGate, ""),
	} {
		// Like a helper without its hardware, this program refuses.
		testkit.WriteFile(t, p.Path("helper"), testkit.ReadFile(t, rig.Bin("arm64", "init")))
		p.build("1.0")
		if report := p.test(allPassed); !strings.Contains(strings.Join(report.StandIns, " "), standIn) {
			t.Errorf("the report does not mention %s: %q", standIn, report.StandIns)
		}
	}
}
