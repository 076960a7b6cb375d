package unlock

import (
	"bytes"
	"errors"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/twinboot/twinboot/internal/testing/powercut"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

// A tap keeps all that crosses the TPM's bus.
type tap struct {
	net.Conn
	heard bytes.Buffer
}

func (t *tap) Write(p []byte) (int, error) { t.heard.Write(p); return t.Conn.Write(p) }

func (t *tap) Read(p []byte) (int, error) {
	n, err := t.Conn.Read(p)
	t.heard.Write(p[:n])
	return n, err
}

// A board has swtpm, whose state is in dir.
type board struct {
	*tpm
	t       *testing.T
	dir     string
	process *exec.Cmd
	bus     tap
}

func newBoard(t *testing.T) *board {
	// A socket's path must be short.
	dir, err := os.MkdirTemp("", "tpm") //nolint:usetesting // See above.
	testkit.Check(t, err)
	b := &board{t: t, dir: dir}
	t.Cleanup(func() { b.cut(); _ = os.RemoveAll(dir) })
	return b
}

func (b *board) cut() {
	if b.process != nil {
		_, _, _ = b.process.Process.Kill(), b.process.Wait(), b.bus.Close()
	}
}

// boot cuts the power, and has the firmware measure its name.
func (b *board) boot(firmware string) {
	b.cut()
	_ = os.Remove(b.dir + "/socket")
	b.process = exec.Command("swtpm", "socket", "--tpm2", "--tpmstate", "dir="+b.dir,
		"--server", "type=unixio,path="+b.dir+"/socket", "--flags", "not-need-init,startup-clear")
	testkit.Check(b.t, b.process.Start())
	var err error
	testkit.Within(time.Minute, func() bool { b.bus.Conn, err = net.Dial("unix", b.dir+"/socket"); return err == nil })
	testkit.Check(b.t, err)
	b.tpm = &tpm{chip: transport.FromReadWriter(&b.bus)}
	_, err = tpm2.PCREvent{PCRHandle: tpm2.TPMHandle(firmwarePCR), EventData: tpm2.TPM2BEvent{Buffer: []byte(firmware)}}.Execute(b.chip)
	testkit.Check(b.t, err)
}

var secret = testkit.Random(1, 64)

func (b *board) sealed(isUnbound bool) []byte {
	blob, err := b.seal(secret, isUnbound)
	testkit.Check(b.t, err)
	return blob
}

// want takes the reason for a refusal, or "" for none.
func (b *board) want(blob []byte, refusal string) {
	b.t.Helper()
	got, err := b.reveal(blob)
	if refusal == "" && !bytes.Equal(got, secret) || refusal != "" && (err == nil || !strings.Contains(err.Error(), refusal)) {
		b.t.Fatalf("got %v, want %q", err, refusal)
	}
}

func TestTPMGivesTheKeyOnlyToItsOwnBoot(t *testing.T) {
	b, other := newBoard(t), newBoard(t)
	b.boot("first")
	bound := b.sealed(false)
	b.want(bound, "")
	testkit.Check(t, b.lock())
	b.want(bound, "locked for this boot")
	// A running system can still seal for the next boot.
	unbound := b.sealed(true)
	b.want(unbound, "locked for this boot")

	b.boot("second")
	b.want(bound, "PCR 7")
	b.want(unbound, "")
	b.boot("first")
	b.want(bound, "")
	other.boot("first")
	other.want(unbound, "another TPM")
	if bytes.Contains(b.bus.heard.Bytes(), secret[:16]) {
		t.Error("the secret has crossed the bus in the clear")
	}
}

func TestPowerCutsDoNotLockTheTPM(t *testing.T) {
	b := newBoard(t)
	b.boot("firmware")
	blob := b.sealed(false)
	for range 50 {
		b.boot("firmware")
		b.want(blob, "")
	}
	reply, err := tpm2.GetCapability{Capability: tpm2.TPMCapTPMProperties, Property: uint32(tpm2.TPMPTLockoutCounter), PropertyCount: 1}.Execute(b.chip)
	testkit.Check(t, err)
	properties, err := reply.CapabilityData.Data.TPMProperties()
	if err != nil || properties.TPMProperty[0].Value != 0 {
		t.Errorf("the TPM has counted failures: %v, %v", properties, err)
	}
}

func TestTPMOutlastsWhatASystemMayDoToIt(t *testing.T) {
	b := newBoard(t)
	b.boot("firmware")
	blob := b.sealed(false)
	p, err := b.findParent(nil)
	testkit.Check(t, err)
	_, err = tpm2.EvictControl{Auth: tpm2.TPMRHOwner, ObjectHandle: p.NamedHandle, PersistentHandle: parentHandle}.Execute(b.chip)
	testkit.Check(t, err)
	b.boot("firmware")
	b.want(blob, "")

	_, err = tpm2.HierarchyChangeAuth{AuthHandle: tpm2.TPMRHOwner, NewAuth: tpm2.TPM2BAuth{Buffer: []byte("owner")}}.Execute(b.chip)
	testkit.Check(t, err)
	b.boot("firmware")
	b.want(blob, "")
	b.want(b.sealed(false), "")
}

func TestSealedContentComesBackOnlyWhole(t *testing.T) {
	content := testkit.Random(2, 1000)
	sealed, err := sealContent(chip{seed: 1}, content)
	testkit.Check(t, err)
	if got, _ := unsealContent(chip{seed: 1}, sealed); !bytes.Equal(got, content) || bytes.Contains(sealed, content[:16]) {
		t.Error("the content is lost, or in the clear")
	}
	_, foreign := unsealContent(chip{seed: 2}, sealed)
	_, short := unsealContent(chip{seed: 1}, sealed[:10])
	sealed[500] ^= 1
	if _, changed := unsealContent(chip{seed: 1}, sealed); foreign == nil || short == nil || changed == nil {
		t.Errorf("not all were refused: %v", errors.Join(foreign, short, changed))
	}
}

func TestTheFixtureOpens(t *testing.T) {
	const dir = "../../../tests/fixtures/format1-sealed/"
	b, pc := newBench(t), newBoard(t)
	testkit.WriteFile(t, pc.dir+"/tpm2-00.permall", testkit.ReadFile(t, dir+"test-only.tpm"))
	testkit.Run(t, "zstd", "-d", dir+"data.img.zst", "-o", pc.dir+"/data.img")
	disk := powercut.Load(testkit.ReadFile(t, pc.dir+"/data.img"), partitionSize)
	pc.boot("firmware")
	s, v := b.session(disk, pc.tpm)
	if err := s.open(); err != nil || v.formatted {
		t.Fatalf("formatted: %v, error: %v", v.formatted, err)
	}
	testkit.Check(t, s.sealAgain(string(testkit.ReadFile(t, dir+"recovery-key")), false))
	if content, err := unsealContent(pc.tpm, testkit.ReadFile(t, dir+"sealed.bin")); string(content) != "kept files" {
		t.Errorf("%q, %v", content, err)
	}
}
