package rig

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestCachedBytesCountsPagesAndNotSizes(t *testing.T) {
	dir := t.TempDir()
	written := int64(3 * os.Getpagesize())
	assert.OK(t, os.WriteFile(filepath.Join(dir, "empty"), nil, 0o600))
	assert.OK(t, os.WriteFile(filepath.Join(dir, "written"), make([]byte, written), 0o600))
	assert.OK(t, os.WriteFile(filepath.Join(dir, "sparse"), nil, 0o600))
	assert.OK(t, os.Truncate(filepath.Join(dir, "sparse"), 64*MiB))
	assert.Equal(t, "cached", assert.Must(CachedBytes(dir)), written)
}
