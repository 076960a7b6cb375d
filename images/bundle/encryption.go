package bundle

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"filippo.io/age"
	"golang.org/x/crypto/chacha20"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/images/verity"
	"github.com/twinboot/twinboot/internal/base/text"
)

const (
	keySize = 32
	// envelopeRecipients is the most that age reads from one file.
	envelopeRecipients = 1024
	// nonceSpan is how much of the body one nonce covers, well within the cipher's counter.
	nonceSpan = 1 << 30
)

// A secret encrypts a bundle's body so that any range of it can be decrypted alone,
// which age's own payload format allows only in chunks of 64 KiB. The signed hashes authenticate it.
type secret struct {
	bodyKey, hashKey []byte
	// bodyStart is the offset in the bundle at which the key stream starts.
	bodyStart int64
}

func newSecret(key []byte, bodyStart int64) *secret {
	return &secret{mac(key, []byte("twinboot body")), mac(key, []byte("twinboot hash")), bodyStart}
}

func mac(key, message []byte) []byte {
	sum := hmac.New(sha256.New, key)
	sum.Write(message)
	return sum.Sum(nil)
}

// blind keeps a hash in the manifest from confirming a guess at the content. Without a secret it does nothing.
func (s *secret) blind(hash verity.Hash) verity.Hash {
	if s == nil {
		return hash
	}
	return verity.Hash(mac(s.hashKey, hash[:]))
}

// xor encrypts or decrypts bytes that lie at offset in the bundle.
func (s *secret) xor(p []byte, offset int64) {
	const cipherBlock = 64
	for at := offset - s.bodyStart; len(p) > 0; {
		nonce := binary.LittleEndian.AppendUint64(make([]byte, 4, chacha20.NonceSize), uint64(at/nonceSpan))
		cipher, _ := chacha20.NewUnauthenticatedCipher(s.bodyKey, nonce)
		cipher.SetCounter(uint32(at % nonceSpan / cipherBlock))
		skipped := make([]byte, at%cipherBlock)
		cipher.XORKeyStream(skipped, skipped)
		n := min(int64(len(p)), nonceSpan-at%nonceSpan)
		cipher.XORKeyStream(p[:n], p[:n])
		p, at = p[n:], at+n
	}
}

// A cipherStream applies xor to what it reads.
type cipherStream struct {
	source io.Reader
	secret *secret
	offset int64
}

func (c *cipherStream) Read(p []byte) (int, error) {
	n, err := c.source.Read(p)
	c.secret.xor(p[:n], c.offset)
	c.offset += int64(n)
	return n, err
}

type cipherRanges struct {
	Ranges
	secret *secret
}

func (c cipherRanges) ReadRange(ctx context.Context, p []byte, offset int64) error {
	err := c.Ranges.ReadRange(ctx, p, offset)
	c.secret.xor(p, offset)
	return err
}

func (c cipherRanges) ReadRanges(ctx context.Context, into [][]byte, offsets []int64) error {
	err := readRanges(ctx, c.Ranges, into, offsets)
	for i, p := range into {
		c.secret.xor(p, offsets[i])
	}
	return err
}

func (r *Reader) decrypted(ranges Ranges) Ranges {
	if r.secret == nil {
		return ranges
	}
	return cipherRanges{ranges, r.secret}
}

// IsLocked reports whether the bundle is encrypted, and Unlock has not succeeded.
func (r *Reader) IsLocked() bool { return r.Encryption != nil && r.secret == nil }

// Names reports whether a hash that the manifest gives for the payload, or for its base, is that of an image.
func (r *Reader) Names(listed, image verity.Hash) bool {
	return listed == listedHash(r.payload, r.secret, image)
}

// listedHash leaves the hash of a slot's image as it is, because init needs that and has no key.
func listedHash(p *manifest.Payload, s *secret, image verity.Hash) verity.Hash {
	if p.To == nil {
		return image
	}
	return s.blind(image)
}

func (r *Reader) readEnvelopes() ([]byte, error) {
	envelopes := make([]byte, r.Encryption.Size())
	if _, err := io.ReadFull(r.source, envelopes); err != nil {
		return nil, manifest.ReadError(err)
	}
	if sha256.Sum256(envelopes) != r.Encryption.EnvelopesHash {
		return nil, fmt.Errorf("%w: its envelopes do not match the signed manifest: copy it again", manifest.ErrDamaged)
	}
	return envelopes, nil
}

// Unlock reads the key of an encrypted bundle. It comes straight after Open, and does nothing for another bundle.
func (r *Reader) Unlock(identities ...age.Identity) error {
	if !r.IsLocked() {
		return nil
	}
	if len(identities) == 0 {
		return r.ReadIndex()
	}
	envelopes, err := r.readEnvelopes()
	if err != nil {
		return err
	}
	for _, size := range r.Encryption.EnvelopeSizes {
		opened, err := age.Decrypt(bytes.NewReader(envelopes[:size]), identities...)
		envelopes = envelopes[size:]
		if errors.As(err, new(*age.NoIdentityMatchError)) {
			continue
		}
		var key []byte
		if err == nil {
			key, err = io.ReadAll(io.LimitReader(opened, keySize+1))
		}
		if err != nil || len(key) != keySize {
			return fmt.Errorf("%w: an envelope does not hold a key: make the bundle again", manifest.ErrDamaged)
		}
		r.secret = newSecret(key, r.start)
		r.source = &cipherStream{r.source, r.secret, r.start}
		return nil
	}
	return fmt.Errorf("%w: it is encrypted to other keys: make it with this key's recipient in encrypt_to of [build], or in --encrypt-to",
		manifest.ErrUnsupported)
}

// CheckLocked checks every byte of an encrypted bundle, in place of Unlock. What they decrypt to stays unchecked.
func (r *Reader) CheckLocked() error {
	if _, err := r.readEnvelopes(); err != nil {
		return err
	}
	sum := sha256.New()
	if _, err := io.CopyN(sum, r.source, r.Size()-r.start); err != nil {
		return manifest.ReadError(err)
	}
	if verity.Hash(sum.Sum(nil)) != r.Encryption.BodyHash {
		return fmt.Errorf("%w: its encrypted body does not match the signed manifest: copy it again", manifest.ErrDamaged)
	}
	return checkEnd(r.source)
}

// seal makes a secret, and the envelopes that give it to the recipients.
func seal(recipients []age.Recipient) (*secret, *manifest.Encryption, []byte, error) {
	key, envelopes, description := make([]byte, keySize), new(bytes.Buffer), &manifest.Encryption{Recipients: len(recipients)}
	_, _ = rand.Read(key)
	for some := range slices.Chunk(recipients, envelopeRecipients) {
		start := envelopes.Len()
		envelope, err := age.Encrypt(envelopes, some...)
		if err == nil {
			_, err = envelope.Write(key)
			err = errors.Join(err, envelope.Close())
		}
		if err != nil {
			return nil, nil, nil, fmt.Errorf("encrypt: %w", err)
		}
		description.EnvelopeSizes = append(description.EnvelopeSizes, int64(envelopes.Len()-start))
	}
	if envelopes.Len() > manifest.MaxEnvelopesSize {
		return nil, nil, nil, fmt.Errorf("the keys of %d recipients take more than %s: make a bundle for each part of the fleet", len(recipients), text.Size(manifest.MaxEnvelopesSize))
	}
	description.EnvelopesHash = sha256.Sum256(envelopes.Bytes())
	return newSecret(key, 0), description, envelopes.Bytes(), nil
}
