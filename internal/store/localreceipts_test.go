package store

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestDamagedLocalReceiptNamesNoVersion(t *testing.T) {
	dir := t.TempDir()
	localReceipts(dir).note(Ref{Name: "a", Number: 12})
	assert.Equal(t, "the number", localReceipts(dir).last("a"), 12)
	for text, want := range map[string]uint32{"13 12": 0, "12": 12} {
		assert.OK(t, os.WriteFile(filepath.Join(dir, "a"), []byte(text), 0o600))
		assert.Equal(t, "the number of "+text, localReceipts(dir).last("a"), want)
	}
}
