package signkey

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"strings"

	"github.com/twinboot/twinboot/internal/base/text"
)

// SecureBoot reads a certificate in PEM or DER, and its RSA key. Without a key file, a command signs.
func SecureBoot(certificateFile, keyFile, command string) (crypto.Signer, *x509.Certificate, error) {
	raw, err := text.ReadSmall(certificateFile)
	if err != nil {
		return nil, nil, fmt.Errorf("the certificate for Secure Boot: %w", err)
	}
	for block, rest := pem.Decode(raw); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			raw = block.Bytes
			break
		}
	}
	certificate, err := x509.ParseCertificate(raw)
	if err != nil {
		return nil, nil, fmt.Errorf("%s is no certificate in PEM or DER: %w", certificateFile, err)
	}
	public, isRSA := certificate.PublicKey.(*rsa.PublicKey)
	words := strings.Fields(command)
	switch {
	case !isRSA:
		return nil, nil, fmt.Errorf("%s is not for an RSA key, and firmware takes no other", certificateFile)
	case len(words) > 0:
		return digestSigner{external{name: words[0], words: words}, public}, certificate, nil
	}
	parsed, err := load(keyFile)
	if key, ok := parsed.(*rsa.PrivateKey); ok && public.Equal(key.Public()) {
		return key, certificate, nil
	}
	return nil, nil, cmp.Or(err, fmt.Errorf("%s is not the key of the certificate %s", keyFile, certificateFile))
}

// A digestSigner runs a program that gets a SHA-256 digest, and prints its RSA signature.
type digestSigner struct {
	program external
	public  *rsa.PublicKey
}

func (d digestSigner) Public() crypto.PublicKey { return d.public }

func (d digestSigner) Sign(_ io.Reader, digest []byte, _ crypto.SignerOpts) ([]byte, error) {
	signature, err := d.program.run(bytes.NewReader(digest), d.program.words)
	if err != nil {
		return nil, err
	}
	signature = decoded(signature, d.public.Size())
	if rsa.VerifyPKCS1v15(d.public, crypto.SHA256, digest, signature) != nil {
		return nil, fmt.Errorf("%s did not give a PKCS #1 v1.5 signature of the SHA-256 digest on its input, "+
			"by the key that was named", d.program.name)
	}
	return signature, nil
}
