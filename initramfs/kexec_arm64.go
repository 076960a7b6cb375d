package initramfs

import (
	"bytes"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/boot/linux"
	"github.com/u-root/u-root/pkg/dt"
)

// kexecLoad prefers the kernel's own loader, which Debian's arm64 kernels lack and which takes no device tree.
func kexecLoad(kernel, initramfs, deviceTree *os.File, cmdline string) error {
	var tree io.ReaderAt
	if deviceTree != nil {
		completed, err := completeDeviceTree(deviceTree)
		if err != nil {
			return err
		}
		tree = bytes.NewReader(completed)
	} else if kexecFileLoad(kernel, initramfs, cmdline) == nil {
		return nil
	}
	return linux.KexecLoad(kernel, initramfs, cmdline, tree, nil)
}

// completeDeviceTree takes over what only the bootloader knows: the memory, and /chosen.
func completeDeviceTree(file *os.File) ([]byte, error) {
	own, err := dt.ReadFDT(file)
	if err != nil {
		return nil, err
	}
	running, err := dt.ReadFile("/sys/firmware/fdt")
	if err != nil {
		return nil, err
	}
	fromLoader := func(n *dt.Node) bool {
		name, _, _ := strings.Cut(n.Name, "@")
		return name == "memory" || name == "chosen"
	}
	own.RootNode.Children = slices.DeleteFunc(own.RootNode.Children, fromLoader)
	for _, node := range running.RootNode.Children {
		if fromLoader(node) {
			own.RootNode.Children = append(own.RootNode.Children, node)
		}
	}
	own.ReserveEntries = append(own.ReserveEntries, running.ReserveEntries...)
	var out bytes.Buffer
	_, err = own.Write(&out)
	return out.Bytes(), err
}
