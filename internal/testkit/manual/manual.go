// Package manual checks the links of the README and the manual.
package manual

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

var (
	codePattern    = regexp.MustCompile("(?s)```.*?```")
	linkPattern    = regexp.MustCompile(`\]\(([^)#]*)(?:#([^)]*))?\)`)
	headingPattern = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInAnchor    = regexp.MustCompile(`[^\pL\pN _-]`)
)

// CheckLinks follows every relative link and anchor in the page at path, or in
// all pages below it. It names each that leads nowhere, and fails if there are none to follow.
func CheckLinks(path string) error {
	var followed int
	var broken []error
	err := filepath.WalkDir(path, func(page string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(page) != ".md" {
			return err
		}
		prose, err := proseOf(page)
		for _, link := range linkPattern.FindAllStringSubmatch(prose, -1) {
			target, anchor := page, link[2]
			if strings.Contains(link[1], "://") {
				continue
			} else if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if !resolves(target, anchor) {
				broken = append(broken, fmt.Errorf("%s: the link %s leads nowhere", page, link[0][1:]))
			}
			followed++
		}
		return err
	})
	if err == nil && followed == 0 {
		err = fmt.Errorf("%s has no links", path)
	}
	return errors.Join(append(broken, err)...)
}

func proseOf(page string) (string, error) {
	text, err := os.ReadFile(page)
	return codePattern.ReplaceAllString(string(text), ""), err
}

func resolves(target, anchor string) bool {
	if anchor == "" {
		_, err := os.Stat(target)
		return err == nil
	}
	prose, _ := proseOf(target) // a page that cannot be read has no headings
	for _, heading := range headingPattern.FindAllStringSubmatch(prose, -1) {
		if strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}
