package diskio

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// A filesystem that cannot tell must answer no, as for a hole.
func TestHolesHaveNoSpace(t *testing.T) {
	handle := assert.Must(os.Create(filepath.Join(t.TempDir(), "f")))
	defer handle.Close()
	f := &file{File: handle, fd: int(handle.Fd())}
	const part = 1 << 20
	assert.OK(t, f.Allocate(0, part))
	assert.OK(t, f.Allocate(2*part, part))
	assert.OK(t, f.Truncate(4*part))
	assert.Equal(t, "both parts alike", f.hasSpace(2*part, part), f.hasSpace(0, part))
	for _, r := range [][2]int64{{0, 3}, {1, 1}, {1, 2}, {2, 2}, {4, 1}} {
		assert.True(t, "a range with a hole has no space", !f.hasSpace(r[0]*part, r[1]*part))
	}
}
