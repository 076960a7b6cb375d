package unlock

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"
)

// Each key only ever encrypts one message, so the nonce need not vary.
var nonce = make([]byte, chacha20poly1305.NonceSize)

// sealContent returns the length of a key's blob in two bytes, the blob, and the content under that key.
func sealContent(k keeper, content []byte) ([]byte, error) {
	key := make([]byte, chacha20poly1305.KeySize)
	_, _ = rand.Read(key)
	return sealUnder(k, key, content)
}

func sealUnder(k keeper, key, content []byte) ([]byte, error) {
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
	blob, _ := splitSealed(sealed)
	if len(blob) == 0 {
		return nil, errors.New("the sealed content is cut short")
	}
	key, err := k.reveal(blob)
	if err != nil {
		return nil, err
	}
	return openUnder(key, sealed)
}

func splitSealed(sealed []byte) (blob, encrypted []byte) {
	if len(sealed) < 2 || len(sealed)-2 < int(binary.BigEndian.Uint16(sealed)) {
		return nil, nil
	}
	end := 2 + int(binary.BigEndian.Uint16(sealed))
	return sealed[2:end], sealed[end:]
}

func openUnder(key, sealed []byte) ([]byte, error) {
	cipher, err := chacha20poly1305.New(key)
	if err != nil {
		return nil, err
	}
	_, encrypted := splitSealed(sealed)
	return cipher.Open(nil, nonce, encrypted, nil)
}
