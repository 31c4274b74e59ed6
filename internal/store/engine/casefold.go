package engine

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
)

// userFolder returns "TOP/" and "NAME" for TOP/NAME/REST, which is where names
// that users choose stand.
func userFolder(name string) (above, folder string) {
	if parts := strings.SplitN(name, "/", 3); len(parts) == 3 {
		return parts[0] + "/", parts[1]
	}
	return "", ""
}

// caseClash returns the folder that the filesystem takes an object's own for, if that
// is spelled otherwise. A share that ignores case finds versions/web under
// versions/WEB, and Windows also under "versions/web.".
//
// Invariant: a folder is never removed, so its first spelling lasts. Callers ask
// once it exists; sooner, another host could make it in between.
func (d *Dir) caseClash(name string) (other string, err error) {
	above, folder := userFolder(name)
	if folder == "" {
		return "", nil
	}
	// Where case matters this one look settles it, however many folders there are.
	respelled := strings.ToUpper(folder)
	if respelled == folder {
		respelled = strings.ToLower(folder)
	}
	if _, err := os.Lstat(d.path(above + respelled)); errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	entries, err := os.ReadDir(d.path(above))
	if err != nil || slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == folder }) {
		return "", explain(err)
	}
	for _, entry := range entries {
		if strings.EqualFold(strings.TrimRight(entry.Name(), "."), strings.TrimRight(folder, ".")) {
			return entry.Name(), nil
		}
	}
	return "", fmt.Errorf("%s is not listed in its directory", d.path(above+folder))
}

func nameClash(name, other string) error {
	_, folder := userFolder(name)
	return fmt.Errorf("%w: the store's filesystem ignores case or final dots, and takes %q for %q", ErrNameClash, folder, other)
}
