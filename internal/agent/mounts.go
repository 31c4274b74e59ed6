package agent

import (
	"io"
	"os"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// maxMounts bounds the mounts that a walk starts from.
const maxMounts = 256

// mount is a place where a filesystem on a block device can be reached.
type mount struct {
	// device is what the tracepoints call it. On btrfs stat says otherwise.
	device uint32
	root   string // the directory of the filesystem that is mounted
	path   string
}

// diskMounts lists the filesystems that can be walked with no fear of hanging
// on a server. Without /proc there are none.
func diskMounts() []mount {
	filesystems, err := os.ReadFile("/proc/filesystems")
	if err != nil {
		return nil
	}
	table, err := os.Open("/proc/self/mountinfo")
	if err != nil {
		return nil
	}
	defer table.Close()
	return parseMounts(table, string(filesystems))
}

// parseMounts picks the disk filesystems from a mountinfo file, and leaves out
// bind mounts of what an earlier mount already reaches.
func parseMounts(table io.Reader, filesystems string) (mounts []mount) {
	// Collecting in the filter keeps what precedes a line that cannot be parsed,
	// and keeps nothing of a container host's thousands of other mounts.
	_, _ = mountinfo.GetMountsFromReader(table, func(info *mountinfo.Info) (skip, stop bool) {
		m := mount{device: uint32(info.Major<<20 | info.Minor), root: info.Root, path: info.Mountpoint}
		// /proc/filesystems puts "nodev" before the types that need no disk.
		onDisk := info.FSType != "fuseblk" && strings.Contains("\n"+filesystems, "\n\t"+info.FSType+"\n")
		if onDisk && !slices.ContainsFunc(mounts, m.within) {
			mounts = append(mounts, m)
		}
		full := len(mounts) == maxMounts
		return !full, full // a skipped mount cannot stop the parser
	})
	return mounts
}

func (m mount) within(outer mount) bool {
	return m.device == outer.device && strings.HasPrefix(m.root+"/", strings.TrimSuffix(outer.root, "/")+"/")
}
