// Package memfile makes the files that stand behind a test's guest memory.
package memfile

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
)

// New returns a sparse file in memory, which is closed when the test ends.
func New(t testing.TB, size int64) *os.File {
	t.Helper()
	fd, err := unix.MemfdCreate("ram", unix.MFD_CLOEXEC)
	assert.OK(t, err)
	f := os.NewFile(uintptr(fd), "ram")
	t.Cleanup(func() { f.Close() })
	assert.OK(t, f.Truncate(size))
	return f
}
