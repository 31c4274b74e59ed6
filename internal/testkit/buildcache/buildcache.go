// Package buildcache keeps what tests and benchmarks build, such as guest
// images, in the user's cache directory. Processes may use it concurrently.
package buildcache

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Key names an entry after everything that decides its content.
func Key(name string, inputs ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(inputs, "\x00")))
	return fmt.Sprintf("%s-%x", name, sum[:6])
}

// Locked calls use with the path of the entry key, which may not exist yet,
// while no other caller can.
func Locked(key string, use func(path string) error) error {
	base, err := os.UserCacheDir()
	if err != nil {
		return err
	}
	path := filepath.Join(base, "vhost-dedup", key)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	lock, err := os.Create(path + ".lock")
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return fmt.Errorf("lock %s: %w", lock.Name(), err)
	}
	return use(path)
}

// Ensure returns the path of the entry key, first calling build to make it if
// it is absent. A build that fails or is interrupted leaves no entry.
func Ensure(key string, build func(path string) error) (string, error) {
	var entry string
	err := Locked(key, func(path string) error {
		entry = path
		if _, err := os.Stat(path); err == nil {
			return nil
		}
		partial := path + ".partial"
		if err := os.RemoveAll(partial); err != nil {
			return err
		}
		defer os.RemoveAll(partial)
		if err := build(partial); err != nil {
			return err
		}
		return os.Rename(partial, path)
	})
	return entry, err
}
