package agent

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/hint"
)

func writeFile(t *testing.T, path, content string) uint64 {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		t.Fatal(err)
	}
	return stat.Ino
}

func TestParseMounts(t *testing.T) {
	const filesystems = "\text4\nnodev\tproc\nnodev\tnfs4\n\tfuseblk\n\tbtrfs\n"
	got := parseMounts(strings.NewReader(`22 1 254:1 / / rw shared:1 - ext4 /dev/vda1 rw
23 22 0:21 / /proc rw - proc proc rw
24 22 0:40 / /net rw - nfs4 server:/ rw
25 22 254:1 /srv /bound rw - ext4 /dev/vda1 rw
26 22 0:33 /home /my\040home rw - btrfs /dev/vdb rw
27 22 0:33 /home2 /other rw - btrfs /dev/vdb rw
28 22 8:1 / /ntfs rw - fuseblk /dev/sda1 rw
nonsense - ext4
`), filesystems)
	want := []mount{{254<<20 | 1, "/", "/"}, {33, "/home", "/my home"}, {33, "/home2", "/other"}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}

	var many strings.Builder
	for minor := range 2 * maxMounts {
		fmt.Fprintf(&many, "1 1 8:%d / /mnt rw - ext4 /dev/sda rw\n", minor)
	}
	if got := parseMounts(strings.NewReader(many.String()), filesystems); len(got) != maxMounts {
		t.Errorf("kept %d mounts, want %d", len(got), maxMounts)
	}
}

func TestFindPaths(t *testing.T) {
	const device = 7
	root, outside := t.TempDir(), t.TempDir()
	if err := os.Symlink(outside, filepath.Join(root, "link")); err != nil {
		t.Fatal(err)
	}
	want := make(map[hint.FileID]string)
	for _, name := range []string{"top", "a/b/with space", "a/new\nline"} {
		path := filepath.Join(root, name)
		want[hint.FileID{Device: device, Inode: writeFile(t, path, "x")}] = path
	}
	files := append(slices.Collect(maps.Keys(want)),
		hint.FileID{Device: device, Inode: writeFile(t, filepath.Join(outside, "behind a link"), "x")},
		hint.FileID{Device: device, Inode: writeFile(t, filepath.Join(root, strings.Repeat("d/", maxWalkDepth), "deep"), "x")},
		hint.FileID{Device: device + 1, Inode: writeFile(t, filepath.Join(root, "wrong device"), "x")})
	mounts := []mount{{device: device, path: root}}
	if got := findPaths(t.Context(), mounts, files); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if got := findPaths(ended, mounts, files); len(got) > 0 {
		t.Errorf("a walk that is out of time found %v", got)
	}
}

func TestTouchSurvivesTruncation(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	writeFile(t, path, strings.Repeat("x", 2*pageSize))
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	window, err := mapCached(int(file.Fd()), 0, 2*pageSize)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(window) }()
	pagemap, err := openPagemap()
	if err != nil {
		t.Fatal(err)
	}
	defer pagemap.close()
	expectPresent := func(want int) {
		t.Helper()
		got := 0
		if err := pagemap.each(window, func(int, uint64) { got++ }); err != nil || got != want {
			t.Errorf("%d pages are present (%v), want %d", got, err, want)
		}
	}
	expectPresent(2)
	if err := os.Truncate(path, int64(pageSize)); err != nil {
		t.Fatal(err)
	}
	touch(window, []byte{1, 1})
	expectPresent(1)
}

func TestDiskWatcherAsksEachDiskOnce(t *testing.T) {
	w := diskWatcher{sysBlock: t.TempDir()}
	for disk, serial := range map[string]string{"vda": "", "vdb": "vd-backup", "vdc": "vd-0123456789abcdeg"} {
		writeFile(t, filepath.Join(w.sysBlock, disk, "serial"), serial)
	}
	if w.present() {
		t.Error("another's disk was taken for ours")
	}
	ours := filepath.Join(w.sysBlock, "vdd")
	writeFile(t, filepath.Join(ours, "serial"), "vd-0123456789abcdef")
	if !w.present() {
		t.Error("a new disk was missed")
	}
	writeFile(t, filepath.Join(ours, "serial"), "changed")
	if !w.present() {
		t.Error("the serial was read again")
	}
	if err := os.RemoveAll(ours); err != nil {
		t.Fatal(err)
	}
	if w.present() {
		t.Error("an unplugged disk is still counted")
	}
}
