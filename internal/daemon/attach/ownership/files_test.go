package ownership

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestHomeFollowsARenameButNoCopy(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "pool")
	assert.OK(t, os.Mkdir(dir, 0o700))
	before := HomeOf(dir)
	assert.OK(t, os.Rename(dir, dir+"-renamed"))
	assert.OK(t, os.Mkdir(dir, 0o700))
	assert.True(t, "a copy in its place is another", !before.matches(HomeOf(dir)))
	assert.Equal(t, "the renamed one is the same, on a machine that has an ID", before.matches(HomeOf(dir+"-renamed")), before.Device != "")
}
