package vmtests

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

var (
	codePattern    = regexp.MustCompile("(?s)```.*?```")
	linkPattern    = regexp.MustCompile(`\]\(([^)#]*)(?:#([^)]*))?\)`)
	headingPattern = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInAnchor    = regexp.MustCompile(`[^\pL\pN _-]`)
)

func proseOf(page string) string {
	return codePattern.ReplaceAllString(string(assert.Must(os.ReadFile(page))), "")
}

func hasAnchor(page, anchor string) bool {
	for _, heading := range headingPattern.FindAllStringSubmatch(proseOf(page), -1) {
		if strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

// testLinks follows every link between the installed pages in dir.
func testLinks(t *testing.T, dir string) {
	var followed int
	check(t, filepath.WalkDir(dir, func(page string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(page) != ".md" {
			return err
		}
		for _, link := range linkPattern.FindAllStringSubmatch(proseOf(page), -1) {
			target, anchor := page, link[2]
			if strings.Contains(link[1], "://") {
				continue
			} else if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil || anchor != "" && !hasAnchor(target, anchor) {
				t.Errorf("%s: the link %s leads nowhere", filepath.Base(page), link[0][1:])
			}
			followed++
		}
		return nil
	}))
	assert.True(t, "the manual has links", followed > 0)
}
