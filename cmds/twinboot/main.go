// Command twinboot builds keys, bundles, initramfs archives and disks.
package main

import (
	"os"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/cmds/internal/twinboot"
)

func main() { os.Exit(cli.Run(twinboot.Command())) }
