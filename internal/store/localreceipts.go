package store

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// localReceipts is a directory in a pool's cache, with the number of its last push of
// each name. A store that loses its newest objects loses their receipts with them.
// Like all of the cache, it may be missing. The number is there twice, so that damage is
// not taken for a lost version.
type localReceipts string

func (r localReceipts) note(ref Ref) {
	if os.MkdirAll(string(r), 0o700) == nil {
		_ = os.WriteFile(filepath.Join(string(r), ref.Name), fmt.Appendf(nil, "%d %[1]d", ref.Number), 0o600)
	}
}

func (r localReceipts) last(name string) uint32 {
	text, _ := os.ReadFile(filepath.Join(string(r), name))
	first, second, repeated := strings.Cut(string(text), " ") // an earlier release wrote it once
	if number, err := strconv.ParseUint(first, 10, 31); err == nil && (first == second || !repeated) {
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
