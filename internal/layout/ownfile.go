package layout

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
)

// dataLabel begins every pool's data, wherever that lies.
const dataLabel = "vhost-dedup data"

// superblocks are the files that make a directory a pool.
var superblocks = []string{"superblock.0", "superblock.1"}

// dottedFiles are those of format 3 that have a dot in their names.
var dottedFiles = []string{"blocks.entries", "tables.parity", "maps.runs", "volumes.catalog", "directory.copy", "journal.spare", "journal.intent"}

// formerTables are gone from a pool of format 3, which deletes any file by their names.
var formerTables = []string{"blocks", "locations"}

// hintPrefix begins the names of the files that a pool can do without.
const hintPrefix = "hints."

// IsPool reports whether dir is seen to hold a pool.
func IsPool(dir string) bool {
	return slices.ContainsFunc(superblocks, func(name string) bool { return exists(filepath.Join(dir, name)) })
}

// RefusePoolFile fails if writing to path, or replacing it, would harm pool or
// any other pool.
func RefusePoolFile(pool, path string) error {
	owner := poolBehind(path)
	info, err := os.Stat(path)
	if err == nil && owner == "" && linkedInto(pool, info) {
		owner = pool
	}
	if owner != "" {
		return fault.Invalid.Errorf("%q is a file of pool %q, which writing to it would destroy; name a file outside the pool", path, owner)
	}
	if err != nil || !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice {
		return nil //nolint:nilerr // what cannot be found cannot be overwritten, and reading a pipe would consume it
	}
	switch labelled, err := hasDataLabel(path); {
	case err != nil:
		return fmt.Errorf("cannot tell whether %q holds a pool's data: %w; name another file", path, err)
	case labelled:
		return fault.Invalid.Errorf("%q holds a pool's data, which writing to it would destroy; name another file", path)
	}
	return nil
}

// RefuseAsData fails if making a new pool with its data at path would harm a
// file in any pool's directory.
func RefuseAsData(pool, path string) error {
	owner := poolBehind(path)
	if path == filepath.Join(pool, recordName) || path == filepath.Join(pool, recordCopy) || path == filepath.Join(pool, runName) {
		owner = pool
	}
	if owner != "" {
		return fault.Invalid.Errorf("%q is a file of pool %q, which not even --force overwrites; give another --data", path, owner)
	}
	return nil
}

// RefuseAsDestination is RefuseAsData for a move of pool's data. The pool itself
// knows which plain files in its directory it needs.
func RefuseAsDestination(pool, path string) error {
	// A mistyped device would become a file in memory, and be gone at the next boot.
	if _, err := os.Stat(path); err != nil && strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/") {
		return fault.NotFound.Errorf("there is no device %q", path)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() && filepath.Dir(path) == pool &&
		filepath.Base(path) != recordName && filepath.Base(path) != recordCopy {
		return nil
	}
	if RefuseAsData(pool, path) != nil {
		return fault.Invalid.Errorf("%q is a file of a pool, which not even --force overwrites; name another place", path)
	}
	return nil
}

// poolBehind is poolHolding for a path that may also be a symbolic link.
func poolBehind(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return cmp.Or(poolHolding(path), poolHolding(target))
	}
	return poolHolding(path)
}

// poolHolding returns the pool that has a file by this very name, if any. The
// tables of formats 1 and 2 have names without a dot, so a user's "backup.img"
// beside them is told apart.
func poolHolding(path string) string {
	// Dir would drop "link/..", which the kernel resolves differently.
	dir, name := filepath.Split(path)
	dir, err := filepath.EvalSymlinks(dir + ".")
	if err != nil || !IsPool(dir) {
		return ""
	}
	if name == recordName || name == recordCopy || name == runName || slices.Contains(superblocks, name) || slices.Contains(dottedFiles, name) ||
		slices.Contains(formerTables, name) || strings.HasPrefix(name, hintPrefix) || filepath.Ext(name) == "" && exists(path) {
		return dir
	}
	return ""
}

// linkedInto reports whether file is one of pool's under another name.
func linkedInto(pool string, file fs.FileInfo) bool {
	entries, _ := os.ReadDir(pool) // whoever cannot list a pool cannot write its files
	return slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		path := filepath.Join(pool, entry.Name())
		own, err := os.Stat(path)
		return err == nil && os.SameFile(own, file) && poolHolding(path) != ""
	})
}

func hasDataLabel(path string) (bool, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return false, err
	}
	defer file.Close()
	start := make([]byte, len(dataLabel))
	if _, err := file.ReadAt(start, 0); err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	return string(start) == dataLabel, nil
}
