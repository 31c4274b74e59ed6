package store

import (
	"os"
	"path/filepath"
	"strconv"
)

// localReceipts is a directory in a pool's cache, with the number of its last push of
// each name. A store that loses its newest objects loses their receipts with them.
// Like all of the cache, it may be missing.
type localReceipts string

func (r localReceipts) note(ref Ref) {
	if os.MkdirAll(string(r), 0o700) == nil {
		_ = os.WriteFile(filepath.Join(string(r), ref.Name), strconv.AppendUint(nil, uint64(ref.Number), 10), 0o600)
	}
}

func (r localReceipts) last(name string) uint32 {
	text, _ := os.ReadFile(filepath.Join(string(r), name))
	if number, err := strconv.ParseUint(string(text), 10, 31); err == nil {
		return uint32(number)
	}
	return 0
}

func (r localReceipts) names() (names []string) {
	entries, _ := os.ReadDir(string(r))
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}
