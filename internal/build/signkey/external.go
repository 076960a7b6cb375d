package signkey

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/format/keys"
)

// An external signer has its key where this program never sees it.
type external struct {
	name   string
	public ed25519.PublicKey
	words  []string
	env    []string
	dir    string
}

// Command signs by running a program, which gets the message on its standard input and prints the signature.
// It runs in dir, or for "" in the working directory.
func Command(line, publicKeyFile, dir string) (crypto.Signer, error) {
	ring, err := keys.Load(publicKeyFile)
	words := strings.Fields(line)
	switch {
	case err != nil:
		return nil, err
	case len(ring.Set) != 1 || len(words) == 0:
		return nil, fmt.Errorf("a signer needs a command, and one Ed25519 key in %s", publicKeyFile)
	default:
		return external{name: words[0], public: ring.Set[0], words: words, dir: dir}, nil
	}
}

func (e external) Public() crypto.PublicKey { return e.public }

// Sign checks the result, so that a wrong key is found here and not on a device.
func (e external) Sign(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	// Ed25519 takes its message in one piece, so OpenSSL wants a file whose size it can ask for.
	input, err := atomicfile.Scratch("")
	if err != nil {
		return nil, err
	}
	defer input.Close()
	if _, err := input.WriteAt(message, 0); err != nil {
		return nil, err
	}
	signature, err := e.run(input, e.words)
	if err != nil {
		return nil, err
	}
	signature = decoded(signature, ed25519.SignatureSize)
	if !ed25519.Verify(e.public, message, signature) {
		return nil, fmt.Errorf("%s did not give an Ed25519 signature by key %s, as 64 bytes or in base64",
			e.name, keys.ID(e.public))
	}
	return signature, nil
}

// decoded takes a signature of the right size as it is, and decodes any other as base64.
func decoded(signature []byte, size int) []byte {
	if len(signature) != size {
		signature, _ = base64.StdEncoding.DecodeString(string(bytes.TrimSpace(signature)))
	}
	return signature
}

func (e external) run(input io.Reader, words []string) ([]byte, error) {
	cmd, complaint := exec.Command(words[0], words[1:]...), new(bytes.Buffer)
	cmd.Stdin, cmd.Stderr, cmd.Env = input, complaint, append(os.Environ(), e.env...)
	// A signer that waits for a person must not outlive a build that has been cancelled.
	cmd.Dir, cmd.SysProcAttr = e.dir, &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %.300s", e.name, err, bytes.TrimSpace(complaint.Bytes()))
	}
	return output, nil
}
