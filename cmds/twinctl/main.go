// Command twinctl installs updates on a device, and confirms or rolls them back.
package main

import (
	"os"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/cmds/internal/twinctl"
)

func main() { os.Exit(cli.Run(twinctl.Command())) }
