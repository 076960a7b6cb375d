package fit

import (
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/dt"
)

// The names that U-Boot finds the configuration and the key by.
const (
	Configuration = "conf-1"
	KeyName       = "twinboot"
)

// Alignment is what the address that a FIT is loaded to must be a multiple of.
const Alignment = 2 << 20

const (
	kernelNode, initramfsNode, treeNode = "/images/kernel", "/images/ramdisk", "/images/fdt"
	configurationNode                   = "/configurations/" + Configuration
	signatureNode                       = configurationNode + "/signature-1"
)

// signedNodes is the list that U-Boot derives from the configuration.
var signedNodes = []string{
	"/", configurationNode,
	kernelNode, kernelNode + "/" + hashNode, treeNode, treeNode + "/" + hashNode, initramfsNode, initramfsNode + "/" + hashNode,
}

// System is what a FIT boots.
type System struct{ Kernel, Initramfs, DeviceTree []byte }

// Read returns what Sign has packed, and verifies nothing. Of anything else, the parts are nil.
func Read(image []byte) System {
	content := func(node string) []byte { return find(image, node, "data").value }
	return System{content(kernelNode), content(initramfsNode), content(treeNode)}
}

// Algorithm is U-Boot's name for signatures by a key.
func Algorithm(key *rsa.PublicKey) string { return fmt.Sprintf("sha256,rsa%d", key.N.BitLen()) }

// Sign returns a FIT whose configuration is signed, so that no part can be exchanged. arch is a GOARCH, and the key is RSA.
func (s System) Sign(arch string, key crypto.Signer) ([]byte, error) {
	image, err := s.pack(arch, key.Public().(*rsa.PublicKey), "kernel")
	// Some versions of U-Boot read a device tree only at a multiple of eight. A description that is longer by four moves the kernel.
	if err == nil && (find(image, kernelNode, "data").valueOffset-find(image, treeNode, "data").valueOffset)%8 != 0 {
		image, err = s.pack(arch, key.Public().(*rsa.PublicKey), "the kernel")
	}
	if err != nil {
		return nil, err
	}
	image = alignKernel(image, arch)
	copy(find(image, signatureNode, "hashed-strings").value[4:], image[atStringsSize:][:4])
	signature, err := key.Sign(nil, digest(image), crypto.SHA256)
	copy(find(image, signatureNode, "value").value, signature)
	return image, err
}

// pack leaves room for the signature. The kernel has no address, and runs where it lies: last, since it clears the memory behind it.
func (s System) pack(arch string, key *rsa.PublicKey, kernelDescription string) ([]byte, error) {
	text := dt.PropertyString
	linux := []dt.Property{text("arch", strings.Replace(arch, "riscv64", "riscv", 1)), text("os", "linux")}
	images := dt.NewNode("images", dt.WithChildren(
		newImage(path.Base(treeNode), "flat_dt", s.DeviceTree, description, linux[0]),
		newImage(path.Base(initramfsNode), "ramdisk", s.Initramfs, description, linux[0], linux[1]),
		newImage(path.Base(kernelNode), "kernel_noload", s.Kernel, text("description", kernelDescription), linux[0], linux[1],
			dt.PropertyU32("load", 0), dt.PropertyU32("entry", 0)),
	))
	signature := dt.NewNode(path.Base(signatureNode), dt.WithProperty(
		text("algo", Algorithm(key)), text("key-name-hint", KeyName), text("sign-images", "kernel\x00fdt\x00ramdisk"),
		text("hashed-nodes", strings.Join(signedNodes, "\x00")),
		dt.Property{Name: "hashed-strings", Value: make([]byte, 8)}, dt.Property{Name: "value", Value: make([]byte, key.Size())},
	))
	configuration := dt.NewNode(Configuration, dt.WithChildren(signature), dt.WithProperty(description,
		text("kernel", path.Base(kernelNode)), text("fdt", path.Base(treeNode)), text("ramdisk", path.Base(initramfsNode)),
	))
	return marshal(images, dt.NewNode("configurations", dt.WithChildren(configuration), dt.WithProperty(text("default", Configuration))))
}

// alignKernel puts a gap before the structure block. An Image must lie as far above a multiple of 2 MiB as its header says.
func alignKernel(image []byte, arch string) []byte {
	kernel := find(image, kernelNode, "data")
	alignment, wanted := 8, 0
	if arch != "arm" && len(kernel.value) >= 16 {
		alignment, wanted = Alignment, int(binary.LittleEndian.Uint32(kernel.value[8:])%Alignment)
	}
	gap := (wanted - kernel.valueOffset) & (alignment - 1) &^ 3
	image = slices.Insert(image, int(be.Uint32(image[atStructure:])), make([]byte, gap)...)
	for _, field := range []int{atTotalSize, atStructure, atStrings} {
		be.PutUint32(image[field:], be.Uint32(image[field:])+uint32(gap))
	}
	return image
}

// digest covers the signed nodes but for their data, the names of their children, and the names of all properties.
func digest(image []byte) []byte {
	hash := sha256.New()
	for t := range tokens(image) {
		isCovered := slices.Contains(signedNodes, t.node) && t.name != "data"
		if t.kind == beginNode || t.kind == endNode {
			isCovered = isCovered || slices.Contains(signedNodes, path.Dir(t.node))
		}
		if isCovered {
			hash.Write(t.raw)
		}
	}
	hash.Write(image[be.Uint32(image[atStrings:]):])
	return hash.Sum(nil)
}
