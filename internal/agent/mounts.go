package agent

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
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
	mountinfo, err := os.Open("/proc/self/mountinfo")
	if err != nil {
		return nil
	}
	defer mountinfo.Close()
	return parseMounts(mountinfo, string(filesystems))
}

// parseMounts picks the disk filesystems from lines such as
//
//	36 25 254:1 / /mnt/my\040disk rw,noatime shared:1 - ext4 /dev/vda1 rw
//
// and leaves out bind mounts of what an earlier mount already reaches.
func parseMounts(mountinfo io.Reader, filesystems string) []mount {
	var mounts []mount
	for lines := bufio.NewScanner(mountinfo); lines.Scan() && len(mounts) < maxMounts; {
		head, tail, _ := strings.Cut(lines.Text(), " - ")
		fields := strings.Split(head, " ")
		fstype, _, _ := strings.Cut(tail, " ")
		// /proc/filesystems puts "nodev" before the types that need no disk.
		if len(fields) < 5 || fstype == "fuseblk" || !strings.Contains("\n"+filesystems, "\n\t"+fstype+"\n") {
			continue
		}
		var major, minor uint32
		if _, err := fmt.Sscanf(fields[2], "%d:%d", &major, &minor); err != nil {
			continue
		}
		m := mount{device: major<<20 | minor, root: unescape(fields[3]), path: unescape(fields[4])}
		if !slices.ContainsFunc(mounts, m.within) {
			mounts = append(mounts, m)
		}
	}
	return mounts
}

func (m mount) within(outer mount) bool {
	return m.device == outer.device && strings.HasPrefix(m.root+"/", strings.TrimSuffix(outer.root, "/")+"/")
}

// unescape undoes the octal escapes of mountinfo.
func unescape(field string) string {
	var text strings.Builder
	for i := 0; i < len(field); i++ {
		if field[i] == '\\' && i+4 <= len(field) {
			if c, err := strconv.ParseUint(field[i+1:i+4], 8, 8); err == nil {
				text.WriteByte(byte(c))
				i += 3
				continue
			}
		}
		text.WriteByte(field[i])
	}
	return text.String()
}
