package unlock

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"filippo.io/age"

	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/internal/state/vault"
	"github.com/twinboot/twinboot/internal/testing/powercut"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

const partitionSize = vault.DataOffset + 1<<20

// A chip is a keeper whose blobs are of no use to another chip, nor under other firmware unless they are unbound.
type chip struct {
	seed     byte
	firmware byte
}

func (c chip) mask(content []byte) []byte {
	masked := testkit.Random(c.seed, len(content))
	subtle.XORBytes(masked, masked, content)
	return masked
}

func (c chip) seal(secret []byte, isUnbound bool) ([]byte, error) {
	if isUnbound {
		c.firmware = 0xff
	}
	return append([]byte{c.seed, c.firmware}, c.mask(secret)...), nil
}

func (c chip) reveal(blob []byte) ([]byte, error) {
	if blob[0] != c.seed || blob[1] != c.firmware && blob[1] != 0xff {
		return nil, errors.New("the chip refuses")
	}
	return c.mask(blob[2:]), nil
}

func (chip) lock() error                      { return nil }
func (chip) weaknesses() []unlocking.Weakness { return nil }

// A volume's file system is one sector with the hash of its key.
type volume struct {
	disk      *powercut.Disk
	openKey   []byte
	formatted bool
}

func (v *volume) format(key []byte, _ []int64) error {
	sum := sha256.Sum256(key)
	v.formatted = true
	_, err := v.disk.WriteAt(bytes.Repeat(sum[:], 16), vault.DataOffset)
	return errors.Join(err, v.disk.Sync())
}

func (v *volume) open(key []byte) (string, error) {
	sum, content := sha256.Sum256(key), make([]byte, 512)
	if _, _ = v.disk.ReadAt(content, vault.DataOffset); !bytes.Equal(content, bytes.Repeat(sum[:], 16)) {
		return "", errors.New("there is no file system under that key")
	}
	v.openKey = key
	return "/dev/dm-0", nil
}

func (v *volume) key() ([]byte, error) { return v.openKey, nil }

type bench struct {
	*testing.T
	identity *age.X25519Identity
	cipher   string
}

func newBench(t *testing.T) bench {
	t.Parallel()
	identity, err := age.GenerateX25519Identity()
	testkit.Check(t, err)
	return bench{T: t, identity: identity}
}

func (b bench) session(disk *powercut.Disk, k keeper) (*session, *volume) {
	v := &volume{disk: disk}
	escrow := []string{b.identity.Recipient().String()}
	return &session{escrow: escrow, cipher: vault.CipherNamed(b.cipher), keeper: k, partition: disk, mapper: v}, v
}

func (b bench) factoryDisk() *powercut.Disk {
	disk := powercut.Load(nil, partitionSize)
	testkit.Check(b, vault.MarkNew(disk))
	return disk
}

// usedDisk has had its first boot, with chip 1.
func (b bench) usedDisk() (_ *powercut.Disk, key []byte) {
	disk := b.factoryDisk()
	s, v := b.session(disk, chip{seed: 1})
	testkit.Check(b, s.open())
	return disk, v.openKey
}

func (b bench) wantOpens(disk *powercut.Disk, k keeper, key []byte, when string) {
	b.Helper()
	s, v := b.session(disk, k)
	if err := s.open(); err != nil || v.formatted || !bytes.Equal(v.openKey, key) {
		b.Fatalf("%s: formatted: %v, error: %v", when, v.formatted, err)
	}
}

func (b bench) recoveryKey(disk *powercut.Disk) string {
	b.Helper()
	v, err := vault.Read(disk)
	testkit.Check(b, err)
	key, err := v.RecoveryKey([]age.Identity{b.identity})
	testkit.Check(b, err)
	return key
}

func (b bench) wantNoSecrets(trace powercut.Trace, secrets ...[]byte) {
	b.Helper()
	for _, op := range trace {
		for _, secret := range secrets {
			for _, form := range testkit.Encodings(secret) {
				if bytes.Contains(op.Data, form) {
					b.Fatalf("the write at %d has a secret in the clear", op.Offset)
				}
			}
		}
	}
}

var headerPlaces = []int64{0, 32 << 10, 4<<20 + 512<<10}

func spoil(disk *powercut.Disk, offsets ...int64) *powercut.Disk {
	disk = disk.Clone()
	for _, offset := range offsets {
		_, _ = disk.WriteAt(testkit.Random(9, 8192), offset)
	}
	return disk
}

func TestFirstBootSurvivesACutAtEveryWrite(t *testing.T) {
	b := newBench(t)
	start, count := b.factoryDisk(), 0
	var first *volume
	end, trace := start.Record(func(disk *powercut.Disk) {
		var s *session
		s, first = b.session(disk, chip{seed: 1})
		testkit.Check(t, s.open())
	})
	b.wantNoSecrets(trace, first.openKey, []byte(b.recoveryKey(end)))
	for cut := range powercut.Cuts(start, trace, 4) {
		count++
		s, v := b.session(cut.Disk, chip{seed: 1})
		if err := s.open(); err != nil || cut.Finished && v.formatted {
			t.Fatalf("%s: formatted: %v, error: %v", cut.When, v.formatted, err)
		}
		// From here on the volume has the user's data, which the loss of no one copy may cost.
		for _, place := range headerPlaces {
			b.wantOpens(spoil(cut.Disk, place), chip{seed: 1}, v.openKey, fmt.Sprint(cut.When, ", and spoilt at ", place))
		}
	}
	t.Logf("%d cuts", count)
}

func TestEnrolmentSurvivesACutAtEveryWrite(t *testing.T) {
	b := newBench(t)
	whole, key := b.usedDisk()
	recoveryKey, replaced, count := b.recoveryKey(whole), chip{seed: 2}, 0
	enrol := func(disk *powercut.Disk) {
		s, _ := b.session(disk, replaced)
		testkit.Check(t, s.sealAgain(recoveryKey, false))
	}
	for _, start := range []*powercut.Disk{whole, spoil(whole, 0, 32<<10), spoil(whole, headerPlaces[1:]...)} {
		// The boot afterwards drops the old chip's seal, which is a change of the header too.
		_, trace := start.Record(func(disk *powercut.Disk) {
			enrol(disk)
			b.wantOpens(disk, replaced, key, "after the enrolment")
		})
		b.wantNoSecrets(trace, key, []byte(recoveryKey))
		for cut := range powercut.Cuts(start, trace, 4) {
			count++
			if s, v := b.session(cut.Disk, replaced); s.open() != nil {
				if cut.Finished || v.formatted {
					t.Fatalf("%s: the enrolment is lost, or the volume formatted", cut.When)
				}
				enrol(cut.Disk)
			}
			b.wantOpens(cut.Disk, replaced, key, cut.When)
		}
	}
	t.Logf("%d cuts", count)
}

func TestAnyOneCopyOfTheHeaderIsEnough(t *testing.T) {
	b := newBench(t)
	disk, key := b.usedDisk()
	for i, kept := range headerPlaces {
		spoilt := spoil(disk, headerPlaces[(i+1)%3], headerPlaces[(i+2)%3])
		b.wantOpens(spoilt, chip{seed: 1}, key, fmt.Sprint("with only the copy at ", kept))
		b.wantOpens(spoil(spoilt, kept), chip{seed: 1}, key, "after the others were mended")
		for _, wear := range powercut.Wears {
			b.wantOpens(disk.Worn(wear, kept), chip{seed: 1}, key, fmt.Sprint(wear.Name, " at ", kept))
		}
	}
	recoveryKey := b.recoveryKey(disk)
	for _, keyslot := range []int64{64 << 10, 4<<20 + 256<<10} {
		s, _ := b.session(spoil(disk, keyslot), chip{seed: 2})
		testkit.Check(t, s.sealAgain(recoveryKey, false))
	}
	rotten := spoil(disk, 64<<10, 4<<20+256<<10)
	b.wantOpens(rotten, chip{seed: 1}, key, "without keyslots")
	s, _ := b.session(rotten, chip{seed: 2})
	testkit.Check(t, s.sealAgain(recoveryKey, false))
}

func TestATrialKeepsTheSealThatItsRollbackNeeds(t *testing.T) {
	b := newBench(t)
	disk, key := b.usedDisk()
	trial, _ := b.session(disk, chip{seed: 1, firmware: 1})
	trial.keepsSeals = true
	testkit.Check(t, trial.sealAgain(b.recoveryKey(disk), false))
	testkit.Check(t, trial.open())
	b.wantOpens(disk, chip{seed: 1}, key, "after the rollback")
	b.wantOpens(disk, trial.keeper, key, "once it is confirmed")
	if old, _ := b.session(disk, chip{seed: 1}); old.open() == nil {
		t.Error("the older seal is never dropped")
	}
}

func TestWhatCannotBeOpenedIsNeverWritten(t *testing.T) {
	b := newBench(t)
	disk, _ := b.usedDisk()
	plain := filepath.Join(t.TempDir(), "plain")
	testkit.Run(t, "mke2fs", "-q", "-t", "ext4", plain, fmt.Sprint(partitionSize>>10, "k"))
	otherCipher := b
	otherCipher.cipher = "adiantum"
	for want, c := range map[string]struct {
		bench
		disk *powercut.Disk
		chip chip
	}{
		"the chip refuses":  {b, disk, chip{seed: 2}},
		"refuses":           {b, disk, chip{seed: 1, firmware: 1}},
		"is whole":          {b, spoil(disk, headerPlaces...), chip{seed: 1}},
		"no copy":           {b, powercut.Load(nil, partitionSize), chip{seed: 1}},
		"is not encrypted":  {b, powercut.Load(testkit.ReadFile(t, plain), partitionSize), chip{seed: 1}},
		"does not describe": {otherCipher, disk, chip{seed: 1}},
	} {
		_, trace := c.disk.Record(func(disk *powercut.Disk) {
			s, _ := c.session(disk, c.chip)
			if err := s.open(); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		})
		if len(trace) > 0 {
			t.Errorf("%s: the partition was written", want)
		}
	}
}

func TestAnOrdinaryBootWritesNothing(t *testing.T) {
	b := newBench(t)
	disk, key := b.usedDisk()
	if _, trace := disk.Record(func(disk *powercut.Disk) { b.wantOpens(disk, chip{seed: 1}, key, "") }); len(trace) > 0 {
		t.Errorf("%d writes and syncs", len(trace))
	}
}

func TestEscrowFollowsTheSettings(t *testing.T) {
	b := newBench(t)
	disk, key := b.usedDisk()
	before, later := b.recoveryKey(disk), b
	later.identity, _ = age.GenerateX25519Identity()
	later.wantOpens(disk, chip{seed: 1}, key, "with another recipient")
	if later.recoveryKey(disk) != before {
		t.Error("the recovery key has changed")
	}
	v, _ := vault.Read(disk)
	if _, err := v.RecoveryKey([]age.Identity{b.identity}); err == nil {
		t.Error("the earlier identity still reads it")
	}
	if other, _ := b.usedDisk(); b.recoveryKey(other) == before {
		t.Error("two devices share a recovery key")
	}
}

func TestCryptsetupTakesTheHeader(t *testing.T) {
	b := newBench(t)
	for _, b.cipher = range []string{"", "adiantum"} {
		disk, key := b.usedDisk()
		recoveryKey := b.recoveryKey(disk)
		for name, disk := range map[string]*powercut.Disk{"whole": disk, "first copy and keyslot": spoil(disk, 0, 64<<10)} {
			content, dir := make([]byte, partitionSize), t.TempDir()
			_, _ = disk.ReadAt(content, 0)
			image, passphrase := testkit.WriteFile(t, dir+"/data", content), testkit.WriteFile(t, dir+"/passphrase", recoveryKey)
			testkit.Run(t, "cryptsetup", "-q", "luksDump", "--dump-volume-key", "--volume-key-file", dir+"/key", "--key-file", passphrase, image)
			if !bytes.Equal(testkit.ReadFile(t, dir+"/key"), key) {
				t.Errorf("%s %s: cryptsetup finds another key", b.cipher, name)
			}
			if exec.Command("cryptsetup", "open", "--test-passphrase", "--key-file", dir+"/key", image).Run() == nil {
				t.Errorf("%s %s: cryptsetup takes any passphrase", b.cipher, name)
			}
			// A technician's own keyslot must not lock the device out.
			testkit.Run(t, "cryptsetup", "-q", "luksAddKey", "--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000",
				"--keyslot-cipher=aes-xts-plain64", "--keyslot-key-size=512", "--key-file", passphrase, image, dir+"/key")
			b.wantOpens(powercut.Load(testkit.ReadFile(t, image), partitionSize), chip{seed: 1}, key, "after luksAddKey")
		}
	}
}
