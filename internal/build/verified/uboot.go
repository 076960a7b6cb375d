package verified

import (
	"bytes"
	"crypto/rsa"
	_ "embed"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/format/fit"
)

// What the names of the two files for U-Boot's build end with, behind the disk's.
const (
	TreeExtension    = ".u-boot.dtsi"
	OptionsExtension = ".u-boot.config"
)

// Options is a fragment of U-Boot's configuration.
//
//go:embed u-boot.config
var Options []byte

// Tree returns the source of the nodes for U-Boot's own device tree.
func Tree(key *rsa.PublicKey, command string) []byte {
	// U-Boot multiplies in Montgomery's form, and wants the constants for that worked out.
	word := new(big.Int).Lsh(big.NewInt(1), 32)
	inverse := new(big.Int).Sub(word, new(big.Int).ModInverse(key.N, word))
	squared := new(big.Int).Exp(big.NewInt(2), big.NewInt(int64(2*key.N.BitLen())), key.N)
	quoted := strings.NewReplacer(`"`, `\"`, "\n", `\n`).Replace(command)
	return fmt.Appendf(nil, `// Made by twinboot, for U-Boot's CONFIG_DEVICE_TREE_INCLUDES.
/ {
	config {
		bootdelay = <(-2)>;
		bootcmd = "%s";
	};

	signature {
		key-%s {
			key-name-hint = "%[2]s";
			required = "conf";
			algo = "%s";
			rsa,num-bits = <%d>;
			rsa,exponent = <0 %d>;
			rsa,n0-inverse = <%#x>;
			rsa,modulus = <%s>;
			rsa,r-squared = <%s>;
		};
	};
};
`, quoted, fit.KeyName, fit.Algorithm(key), key.N.BitLen(), key.E, inverse, cells(key.N, key.Size()), cells(squared, key.Size()))
}

func cells(number *big.Int, size int) string {
	var text strings.Builder
	for line := range slices.Chunk(number.FillBytes(make([]byte, size)), 32) {
		text.WriteString("\n\t\t\t\t")
		for cell := range slices.Chunk(line, 4) {
			fmt.Fprintf(&text, "%#x ", cell)
		}
	}
	return strings.ReplaceAll(strings.TrimRight(text.String(), " "), " \n", "\n")
}

// IsBuiltInto reports whether a bootloader's file has the nodes, as far as can be seen without unpacking it.
func IsBuiltInto(loader []byte, key *rsa.PublicKey, command string) bool {
	return bytes.Contains(loader, key.N.Bytes()) && bytes.Contains(loader, []byte(command))
}
