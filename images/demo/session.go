package main

import (
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
)

// A session is to the demo what testing.T is to a test.
type session struct {
	mu       sync.Mutex
	cleanups []func()
	failed   atomic.Bool
}

func newSession() *session {
	s, interrupts := new(session), make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-interrupts
		s.end(130)
	}()
	return s
}

func (s *session) Helper()      {}
func (s *session) Failed() bool { return s.failed.Load() }

func (s *session) Logf(format string, args ...any) { fmt.Printf("   "+format+"\n", args...) }

func (s *session) Fatalf(format string, args ...any) {
	s.failed.Store(true)
	// Said last, below the console that the cleanups print.
	s.mu.Lock()
	s.cleanups = slices.Insert(s.cleanups, 0, func() { fmt.Fprintf(os.Stderr, "\ndemo failed: "+format+"\n", args...) })
	s.mu.Unlock()
	s.end(1)
}

func (s *session) Cleanup(cleanup func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, cleanup)
}

func (s *session) TempDir() string {
	dir, err := os.MkdirTemp("", "twinboot-demo-")
	if err != nil {
		s.Fatalf("%v", err)
	}
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// end keeps the lock, so that only the first caller cleans up.
func (s *session) end(code int) {
	s.mu.Lock()
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
	os.Exit(code)
}
