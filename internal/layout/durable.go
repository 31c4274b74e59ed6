package layout

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
)

// TempSuffix ends the name of a file that ReplaceFile has yet to put in place.
const TempSuffix = ".new"

// ReplaceFile durably writes a file for its owner alone, and makes its directory. See ReadFile.
func ReplaceFile(path string, content []byte) error {
	dir, temp := filepath.Dir(path), path+TempSuffix
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(twice(content))
	if err = cmp.Or(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return cmp.Or(SyncDir(dir), SyncDir(filepath.Dir(dir)))
}

// SyncDir makes a directory's entries durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return cmp.Or(dir.Sync(), dir.Close())
}
