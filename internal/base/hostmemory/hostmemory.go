// Package hostmemory finds out how much memory this process can count on.
package hostmemory

import (
	"bytes"
	"io/fs"
	"math"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Limit returns the bytes of the host's RAM or, if that is less, the lowest limit of
// this process's cgroup and those above it. A limit that cannot be read counts as none.
func Limit() int64 {
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info) // it fails only for a bad pointer
	return min(int64(info.Totalram)*int64(info.Unit), cgroupLimit(os.DirFS("/")))
}

const unlimited = math.MaxInt64

// cgroupLimit looks at both versions, since a host may mount both.
func cgroupLimit(root fs.FS) int64 {
	groups, _ := fs.ReadFile(root, "proc/self/cgroup")
	table, _ := fs.ReadFile(root, "proc/self/mountinfo")
	mounts, _ := mountinfo.GetMountsFromReader(bytes.NewReader(table), mountinfo.FSTypeFilter("cgroup", "cgroup2"))
	limit := int64(unlimited)
	for line := range strings.Lines(string(groups)) {
		_, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ":")
		controllers, group, _ := strings.Cut(rest, ":")
		for _, m := range mounts {
			switch {
			case m.FSType == "cgroup2" && controllers == "":
				// Above memory.high a process is throttled, which would stall its guests.
				limit = min(limit, lowest(root, m, group, "memory.max"), lowest(root, m, group, "memory.high"))
			case m.FSType == "cgroup" && listsMemory(controllers) && listsMemory(m.VFSOptions):
				limit = min(limit, lowest(root, m, group, "memory.limit_in_bytes"))
			}
		}
	}
	return limit
}

func listsMemory(list string) bool { return slices.Contains(strings.Split(list, ","), "memory") }

// lowest reads one file of a group and of each above it, as far as the mount shows
// them. A container's mount begins at its own group.
func lowest(root fs.FS, m *mountinfo.Info, group, file string) int64 {
	limit := int64(unlimited)
	below, shown := strings.CutPrefix(group+"/", strings.TrimSuffix(m.Root, "/")+"/")
	if !shown || strings.HasPrefix(below, "../") {
		return limit
	}
	for dir := path.Clean("/" + below); ; dir = path.Dir(dir) {
		text, _ := fs.ReadFile(root, path.Join(".", m.Mountpoint, dir, file))
		if n, err := strconv.ParseInt(string(bytes.TrimSpace(text)), 10, 64); err == nil { // not "max"
			limit = min(limit, n)
		}
		if dir == "/" {
			return limit
		}
	}
}
