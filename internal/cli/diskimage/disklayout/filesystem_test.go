package disklayout

import (
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestFilesystemsTellTheirSize(t *testing.T) {
	for want, fields := range map[Filesystem]map[int]string{
		{}:                 {1024 + 56: "\x53\xef", 1024 + 24: "noise"},
		{"ext", 1 << 44}:   {1024 + 56: "\x53\xef", 1024 + 24: "\x02", 1024 + 336: "\x01"},
		{"XFS", 1 << 28}:   {0: "XFSB\x00\x00\x10\x00", 13: "\x01"},
		{"btrfs", 1 << 32}: {65536 + 64: "_BHRfS_M", 65536 + 213: "\x01"},
		{"FAT", 1 << 20}:   {11: "\x00\x02", 19: "\x00\x08", 54: "FAT12   "},
		{"FAT", 1 << 30}:   {11: "\x00\x02", 32: "\x00\x00\x20", 82: "FAT32   "},
		{"NTFS", 1 << 44}:  {3: "NTFS    ", 11: "\x00\x10", 40: "\x00\x00\x00\x00\x01"},
	} {
		head := make([]byte, HeadBytes)
		for offset, value := range fields {
			copy(head[offset:], value)
		}
		assert.Equal(t, "the filesystem", ReadFilesystem(head), want)
	}
}
