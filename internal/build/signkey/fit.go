package signkey

import (
	"cmp"
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
)

// FIT reads the RSA key that signs FIT images. Without a key file, a command signs, whose public key is in publicFile.
func FIT(keyFile, command, publicFile string) (crypto.Signer, *rsa.PublicKey, error) {
	var signer crypto.Signer
	var public *rsa.PublicKey
	var err error
	if words := strings.Fields(command); len(words) > 0 {
		public, err = loadPublicRSA(publicFile)
		signer, keyFile = digestSigner{external{name: words[0], words: words}, public}, publicFile
	} else {
		var parsed any
		parsed, err = load(keyFile)
		if key, isRSA := parsed.(*rsa.PrivateKey); isRSA {
			signer, public = key, &key.PublicKey
		}
	}
	if public == nil || !slices.Contains([]int{2048, 3072, 4096}, public.N.BitLen()) {
		return nil, nil, cmp.Or(err, fmt.Errorf("%s is not an RSA key of 2048, 3072 or 4096 bits in PEM, as U-Boot needs: "+
			"make one with `twinboot keygen --type rsa --out fit`", keyFile))
	}
	return signer, public, nil
}

// loadPublicRSA takes a certificate too, as mkimage does. It returns nil if the file has no such key.
func loadPublicRSA(path string) (*rsa.PublicKey, error) {
	raw, err := text.ReadSmall(path)
	for block, rest := pem.Decode(raw); block != nil; block, rest = pem.Decode(rest) {
		parsed, _ := x509.ParsePKIXPublicKey(block.Bytes)
		if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			parsed = certificate.PublicKey
		}
		if key, isRSA := parsed.(*rsa.PublicKey); isRSA {
			return key, nil
		}
	}
	return nil, err
}
