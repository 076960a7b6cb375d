package unlock

import (
	"bytes"
	"encoding/binary"
	"os"

	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/state/unlocking"
)

// weaknesses says whether PCR 7 tells the maker's system from any other.
func (t *tpm) weaknesses() []unlocking.Weakness {
	const consequence = ", so the TPM gives the key to any system that boots here"
	value, err := t.readPCR(firmwarePCR)
	switch {
	case err != nil || isBlank(value):
		return []unlocking.Weakness{{
			Problem: "the bootloader measures nothing" + consequence,
			Remedy:  "have the boot ROM verify U-Boot, and U-Boot a signed FIT, so that no other system can boot",
		}}
	case !showsSecureBoot(readEventLog()):
		return []unlocking.Weakness{{
			Problem: "Secure Boot is off" + consequence,
			Remedy:  "run `twinctl data unbind`, turn Secure Boot on with your own keys, and run `twinctl data bind`",
		}}
	}
	return nil
}

// readEventLog returns the firmware's account of what it has measured, or nil.
func readEventLog() []byte {
	const dir, log = "/sys/kernel/security", "/tpm0/binary_bios_measurements"
	if _, err := os.Stat(dir + log); err != nil && unix.Mount("securityfs", dir, "securityfs", 0, "") == nil {
		defer func() { _ = unix.Unmount(dir, 0) }()
	}
	content, _ := os.ReadFile(dir + log)
	return content
}

// showsSecureBoot looks for the event of UEFI's variable: the lengths of its name and its value, and then those two.
func showsSecureBoot(log []byte) bool {
	const name = "SecureBoot"
	le := binary.LittleEndian
	event := le.AppendUint64(le.AppendUint64(nil, uint64(len(name))), 1)
	for _, letter := range name {
		event = le.AppendUint16(event, uint16(letter))
	}
	return bytes.Contains(log, append(event, 1))
}
