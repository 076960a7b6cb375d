package unlock

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"
)

// Each key encrypts one message, so the nonce need not vary.
var nonce = make([]byte, chacha20poly1305.NonceSize)

// sealContent returns the length of a key's blob in two bytes, the blob, and the content under that key.
func sealContent(k keeper, content []byte) ([]byte, error) {
	key := make([]byte, chacha20poly1305.KeySize)
	_, _ = rand.Read(key)
	blob, err := sealChecked(k, key)
	if err != nil {
		return nil, err
	}
	cipher, err := chacha20poly1305.New(key)
	if err != nil {
		return nil, err
	}
	start := slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(blob))), blob)
	return cipher.Seal(start, nonce, content, nil), nil
}

func unsealContent(k keeper, sealed []byte) ([]byte, error) {
	if len(sealed) < 2 || len(sealed)-2 < int(binary.BigEndian.Uint16(sealed)) {
		return nil, errors.New("the sealed content is cut short")
	}
	end := 2 + int(binary.BigEndian.Uint16(sealed))
	key, err := k.reveal(sealed[2:end])
	if err != nil {
		return nil, err
	}
	cipher, err := chacha20poly1305.New(key)
	if err != nil {
		return nil, err
	}
	return cipher.Open(nil, nonce, sealed[end:], nil)
}
