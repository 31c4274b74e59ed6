package manual

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestEveryLinkResolves(t *testing.T) {
	assert.OK(t, CheckLinks("../../../README.md"))
	assert.OK(t, CheckLinks("../../../docs"))
}

func TestBrokenLinksAreFound(t *testing.T) {
	for text, sound := range map[string]bool{
		"[a](page.md#the-datas-label)": true,
		"[a](#the-datas-label)":        true,
		"[a](other.md)":                false,
		"[a](page.md#other)":           false,
		"[a](#comment)":                false,
		"no link":                      false,
	} {
		page := filepath.Join(t.TempDir(), "page.md")
		assert.OK(t, os.WriteFile(page, []byte("# The data's label\n```\n# comment\n```\n"+text), 0o600))
		assert.Equal(t, text, CheckLinks(page) == nil, sound)
	}
}
