package release

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const tempPrefix = ".twinboot-"

// tryLock takes a folder's lock, which lasts until the folder is closed, or the process ends in whatever way.
func tryLock(folder *os.File) error { return unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB) }

// lockFolder makes a folder, and waits until no other job is at work in it. It clears what a killed job has left there.
func (j *job) lockFolder(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	// A project may publish to its output folder.
	if slices.ContainsFunc(j.locked, func(held string) bool { return isSameFile(held, dir) }) {
		return nil
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	j.locked = append(j.locked, dir)
	j.onClose(func() { _ = folder.Close() })
	// Any other error passes, since not every file system has locks.
	for isFirst := true; errors.Is(tryLock(folder), unix.EWOULDBLOCK); isFirst = false {
		if isFirst {
			j.Say("waiting for another twinboot, which is at work in %s", dir)
		}
		select {
		case <-j.ctx.Done():
			return context.Cause(j.ctx)
		case <-time.After(100 * time.Millisecond):
		}
	}
	removeLeftovers(dir)
	return nil
}

// removeLeftovers removes the temporary folders that no process holds.
func removeLeftovers(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if !entry.IsDir() || !strings.HasPrefix(entry.Name(), tempPrefix) {
			continue
		}
		folder, err := os.Open(filepath.Join(dir, entry.Name()))
		if err == nil && tryLock(folder) == nil {
			_ = os.RemoveAll(folder.Name())
		}
		_ = folder.Close()
	}
}

// newTempDir makes a folder in dir, which lasts until the job is closed.
func (j *job) newTempDir(dir string) (string, error) {
	temp, err := os.MkdirTemp(dir, tempPrefix)
	if err != nil {
		return "", err
	}
	folder, err := os.Open(temp)
	_ = tryLock(folder)
	j.onClose(func() {
		// A step that is still running must not add to the folder while that is emptied.
		if os.Rename(temp, temp+"-done") == nil {
			_ = os.RemoveAll(temp + "-done")
		}
		_ = os.RemoveAll(temp)
		_ = folder.Close()
	})
	return temp, err
}

func isSameFile(a, b string) bool {
	first, _ := os.Stat(a)
	second, _ := os.Stat(b)
	return first != nil && second != nil && os.SameFile(first, second)
}
