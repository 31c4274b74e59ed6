package e2e

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// Whoever ran the recipe again, as for a second disk, would lose the pool at the next boot.
func TestLUKSRecipeNeverReplacesAKey(t *testing.T) {
	page := assert.Must(os.ReadFile("../../docs/guide/encryption.md"))
	steps := regexp.MustCompile("(?s)```sh\n(.*?)cryptsetup luksFormat").FindSubmatch(page)
	assert.True(t, "the recipe makes a key first", steps != nil)
	keys := filepath.Join(t.TempDir(), "keys")
	script := strings.ReplaceAll(string(steps[1]), "/etc/cryptsetup-keys.d", keys)
	makeKey := func() ([]byte, error) {
		err := exec.CommandContext(t.Context(), "bash", "-ec", script).Run()
		return assert.Must(os.ReadFile(filepath.Join(keys, "pool.key"))), err
	}
	first := assert.Must(makeKey())
	assert.Equal(t, "the key's length", len(first), 64)
	assert.Equal(t, "its mode", assert.Must(os.Stat(filepath.Join(keys, "pool.key"))).Mode(), 0o400)
	second, err := makeKey()
	assert.True(t, "the key is kept", bytes.Equal(first, second))
	assert.True(t, "the script stops", err != nil)
}
