package unlock

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
	"github.com/google/go-tpm/tpm2/transport/linuxtpm"
)

const (
	// firmwarePCR has Secure Boot's state and keys, and stays the same across updates of the kernel.
	firmwarePCR = 7
	// lockPCR is zero until lock extends it. Firmware leaves it to the operating system.
	lockPCR = 15
	// parentHandle keeps the parent key usable after someone has given the TPM an owner's password.
	parentHandle tpm2.TPMHandle = 0x81007462
)

// A tpm is the keeper on a device that has a TPM 2.0.
type tpm struct {
	connect func() (transport.TPM, error)
	chip    transport.TPM
}

// A tpmBlob is a sealed object, with what it takes to open it.
type tpmBlob struct {
	// Parent is the name of the key that the object is encrypted under.
	Parent  []byte `json:"parent"`
	Public  []byte `json:"public"`
	Private []byte `json:"private"`
	PCRs    []uint `json:"pcrs"`
}

func openDevice() (transport.TPM, error) {
	// The kernel makes this node only for a TPM 2.0, and frees what a program has left in the chip.
	chip, err := linuxtpm.Open("/dev/tpmrm0")
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("there is no TPM 2.0: turn it on in the firmware, or add its driver to the initramfs")
	}
	return chip, err
}

func (t *tpm) open() (err error) {
	if t.chip == nil {
		t.chip, err = t.connect()
	}
	return err
}

func selection(pcrs ...uint) tpm2.TPMLPCRSelection {
	return tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{
		{Hash: tpm2.TPMAlgSHA256, PCRSelect: tpm2.PCClientCompatible.PCRs(pcrs...)},
	}}
}

func (t *tpm) readPCR(number uint) ([]byte, error) {
	read, err := tpm2.PCRRead{PCRSelectionIn: selection(number)}.Execute(t.chip)
	switch {
	case err != nil:
		return nil, fmt.Errorf("the TPM does not answer: %w", err)
	case len(read.PCRValues.Digests) != 1:
		return nil, errors.New("the TPM has no bank of PCRs for SHA-256: turn that on in the firmware")
	}
	return read.PCRValues.Digests[0].Buffer, nil
}

func isBlank(value []byte) bool { return bytes.Equal(value, make([]byte, sha256.Size)) }

// A parent is the storage key, which the TPM derives from a seed of its own.
type parent struct {
	tpm2.NamedHandle
	public tpm2.TPMTPublic
}

// encrypting keeps a secret from whoever listens on the TPM's bus.
func (p parent) encrypting() tpm2.AuthOption { return tpm2.Salted(p.Handle, p.public) }

// findParent takes the stored key, which is quicker too, and derives it again if that is gone.
// name is the key that a blob needs, or nil for a new blob.
func (t *tpm) findParent(name []byte) (parent, error) {
	if stored, err := (tpm2.ReadPublic{ObjectHandle: parentHandle}).Execute(t.chip); err == nil {
		public, err := stored.OutPublic.Contents()
		isOurs := err == nil && public.Type == tpm2.TPMAlgECC && public.ObjectAttributes == tpm2.ECCSRKTemplate.ObjectAttributes
		if isOurs && (name == nil || bytes.Equal(name, stored.Name.Buffer)) {
			return parent{tpm2.NamedHandle{Handle: parentHandle, Name: stored.Name}, *public}, nil
		}
	}
	made, err := tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(tpm2.ECCSRKTemplate)}.Execute(t.chip)
	if errors.Is(err, tpm2.TPMRCBadAuth) {
		return parent{}, errors.New("the TPM has an owner's password, and no key of twinboot's: clear it in the firmware")
	}
	if err != nil {
		return parent{}, fmt.Errorf("the TPM makes no storage key: %w", err)
	}
	public, err := made.OutPublic.Contents()
	if err != nil {
		return parent{}, err
	}
	found := parent{tpm2.NamedHandle{Handle: made.ObjectHandle, Name: made.Name}, *public}
	if name != nil && !bytes.Equal(name, made.Name.Buffer) {
		t.flush(found.Handle)
		return parent{}, errors.New("the key was sealed by another TPM, or this one has been cleared")
	}
	// If the TPM has no room for the key, each boot derives it.
	_, _ = tpm2.EvictControl{Auth: tpm2.TPMRHOwner, ObjectHandle: found.NamedHandle, PersistentHandle: parentHandle}.Execute(t.chip)
	return found, nil
}

func (t *tpm) flush(handle tpm2.TPMHandle) {
	if handle != parentHandle {
		_, _ = tpm2.FlushContext{FlushHandle: handle}.Execute(t.chip)
	}
}

// policyFor is met by the PCRs that the next boot will have before it locks.
func (t *tpm) policyFor(isUnbound bool) (pcrs []uint, digest []byte, _ error) {
	firmware, err := t.readPCR(firmwarePCR)
	if err != nil {
		return nil, nil, err
	}
	pcrs, values := []uint{lockPCR}, make([]byte, sha256.Size)
	if !isUnbound {
		pcrs, values = []uint{firmwarePCR, lockPCR}, slices.Concat(firmware, values)
	}
	calculator, err := tpm2.NewPolicyCalculator(tpm2.TPMAlgSHA256)
	if err != nil {
		return nil, nil, err
	}
	sum := sha256.Sum256(values)
	err = tpm2.PolicyPCR{Pcrs: selection(pcrs...), PcrDigest: tpm2.TPM2BDigest{Buffer: sum[:]}}.Update(calculator)
	return pcrs, calculator.Hash().Digest, err
}

func (t *tpm) seal(secret []byte, isUnbound bool) ([]byte, error) {
	if err := t.open(); err != nil {
		return nil, err
	}
	pcrs, policy, err := t.policyFor(isUnbound)
	if err != nil {
		return nil, err
	}
	p, err := t.findParent(nil)
	if err != nil {
		return nil, err
	}
	defer t.flush(p.Handle)
	session := tpm2.HMAC(tpm2.TPMAlgSHA256, 16, p.encrypting(), tpm2.AESEncryption(128, tpm2.EncryptIn))
	made, err := tpm2.Create{
		ParentHandle: tpm2.AuthHandle{Handle: p.Handle, Name: p.Name, Auth: session},
		InSensitive: tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{
			Data: tpm2.NewTPMUSensitiveCreate(&tpm2.TPM2BSensitiveData{Buffer: secret}),
		}},
		InPublic: tpm2.New2B(tpm2.TPMTPublic{
			Type: tpm2.TPMAlgKeyedHash, NameAlg: tpm2.TPMAlgSHA256, AuthPolicy: tpm2.TPM2BDigest{Buffer: policy},
			// Without NoDA, each power cut would count as a wrong password, and a few would lock the TPM.
			ObjectAttributes: tpm2.TPMAObject{FixedTPM: true, FixedParent: true, AdminWithPolicy: true, NoDA: true},
		}),
	}.Execute(t.chip)
	if err != nil {
		return nil, fmt.Errorf("the TPM does not seal: %w", err)
	}
	return json.Marshal(tpmBlob{p.Name.Buffer, made.OutPublic.Bytes(), made.OutPrivate.Buffer, pcrs})
}

func (t *tpm) reveal(raw []byte) ([]byte, error) {
	var blob tpmBlob
	isForeign := func(pcr uint) bool { return pcr != firmwarePCR && pcr != lockPCR }
	if json.Unmarshal(raw, &blob) != nil || blob.Parent == nil || slices.ContainsFunc(blob.PCRs, isForeign) {
		return nil, errors.New("the key was not sealed by a TPM")
	}
	if err := t.open(); err != nil {
		return nil, err
	}
	p, err := t.findParent(blob.Parent)
	if err != nil {
		return nil, err
	}
	defer t.flush(p.Handle)
	object, err := tpm2.Load{
		ParentHandle: p.NamedHandle,
		InPublic:     tpm2.BytesAs2B[tpm2.TPMTPublic](blob.Public), InPrivate: tpm2.TPM2BPrivate{Buffer: blob.Private},
	}.Execute(t.chip)
	if err != nil {
		return nil, fmt.Errorf("the TPM does not take the sealed key: %w", err)
	}
	defer t.flush(object.ObjectHandle)
	meetPolicy := func(chip transport.TPM, session tpm2.TPMISHPolicy, _ tpm2.TPM2BNonce) error {
		_, err := tpm2.PolicyPCR{PolicySession: session, Pcrs: selection(blob.PCRs...)}.Execute(chip)
		return err
	}
	for attempt := 1; ; attempt++ {
		session := tpm2.Policy(tpm2.TPMAlgSHA256, 16, meetPolicy, p.encrypting(), tpm2.AESEncryption(128, tpm2.EncryptOut))
		item := tpm2.AuthHandle{Handle: object.ObjectHandle, Name: object.Name, Auth: session}
		unsealed, err := tpm2.Unseal{ItemHandle: item}.Execute(t.chip)
		switch {
		case err == nil:
			return unsealed.OutData.Buffer, nil
		case errors.Is(err, tpm2.TPMRCPolicyFail):
			return nil, t.explainRefusal()
		// The kernel may extend another PCR at any moment, which voids a session.
		case !errors.Is(err, tpm2.TPMRCPCRChanged) || attempt == 10:
			return nil, fmt.Errorf("the TPM does not give the key: %w", err)
		}
	}
}

func (t *tpm) explainRefusal() error {
	value, err := t.readPCR(lockPCR)
	if err == nil && !isBlank(value) {
		err = fmt.Errorf("the TPM is locked for this boot: PCR %d is in use, or a reboot has not reset the chip: cut the power", lockPCR)
	}
	return cmp.Or(err, fmt.Errorf("the firmware or Secure Boot's keys have changed (PCR %d)", firmwarePCR))
}

func (t *tpm) lock() error {
	if err := t.open(); err != nil {
		return err
	}
	sum := sha256.Sum256([]byte("twinboot: the initramfs is left"))
	_, err := tpm2.PCRExtend{
		PCRHandle: tpm2.AuthHandle{Handle: lockPCR, Auth: tpm2.PasswordAuth(nil)},
		Digests:   tpm2.TPMLDigestValues{Digests: []tpm2.TPMTHA{{HashAlg: tpm2.TPMAlgSHA256, Digest: sum[:]}}},
	}.Execute(t.chip)
	return err
}
