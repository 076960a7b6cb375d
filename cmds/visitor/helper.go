package main

import (
	"errors"
	"io"
	"os"
)

// helperName is what init calls the maker's helper for an encrypted /data.
const helperName = "helper"

// standInForHelper protects nothing. It lets a device boot in an emulator, which lacks the real helper's hardware.
func standInForHelper(operation string) error {
	const lockFile = "/run/twinboot-helper-locked"
	switch _, err := os.Stat(lockFile); {
	case operation == "lock":
		return os.WriteFile(lockFile, nil, 0o600)
	case operation == "reveal" && err == nil:
		return errors.New("the key is locked for this boot")
	}
	_, err := io.Copy(os.Stdout, os.Stdin)
	return err
}
