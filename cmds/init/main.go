// Command init is PID 1 of the initramfs.
package main

import "github.com/twinboot/twinboot/initramfs"

func main() { initramfs.Main() }
