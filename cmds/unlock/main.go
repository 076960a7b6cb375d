// Command unlock opens an encrypted /data for init. Only an initramfs that is built with data.encrypt has it.
package main

import "github.com/twinboot/twinboot/internal/boot/unlock"

func main() { unlock.Main() }
