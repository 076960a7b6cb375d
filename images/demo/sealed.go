package main

import (
	"bytes"
	"fmt"
	"os"
	"strings"

	"github.com/twinboot/twinboot/internal/testing/rig"
)

// sealedSetup writes the escrow's key to identity.
func sealedSetup(s *session, identity string) rig.Setup {
	rig.Host(s, "age-keygen", "-o", identity)
	recipient := strings.TrimSpace(rig.Host(s, "age-keygen", "-y", identity))
	return rig.Setup{TPM: "first", Config: fmt.Sprintf("verity = true\ndata = {encrypt = \"tpm2\", escrow = [%q]}\n", recipient)}
}

func tellOfSealing(s *session, d *rig.Device, identity string) {
	step("The disk is taken out. The user's file is nowhere to be found on it, and the maker can read the recovery key")
	d.Shutdown()
	if bytes.Contains(d.ReadPartition("twinboot-data"), []byte("written under")) {
		s.Fatalf("the data partition has the file in the clear")
	}
	key := d.Twinboot("recovery-key", "--identity", identity, "disk.img")
	fmt.Println("   host$ twinboot recovery-key --identity escrow.age disk.img\n   | " + key)
	if err := os.WriteFile(d.Path("media/recovery-key"), []byte(key), 0o600); err != nil {
		s.Fatalf("%v", err)
	}

	step("The disk goes into a board with another TPM. That boots without /data, until it is given the recovery key")
	d.TPM = "second"
	d.PowerOn()
	watch(d, `twinboot: /data is locked`)
	d.Ready()
	run(d, "twinctl data bind --recovery-key /media/recovery-key")
	reboot(d, `twinboot: booting 1.1 from slot B \(confirmed\)`)
	run(d, "cat /home/note")
	d.Want("cat /home/note", "written under 1.0")
}
