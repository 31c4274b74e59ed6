package diskimage

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/base/fault"
)

func saveIn(t *testing.T, dir, name string, content []byte) string {
	t.Helper()
	check(t, os.MkdirAll(dir, 0o700))
	check(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	return filepath.Join(dir, name)
}

// Two machines have files of the same names, and the command runs among the wrong one's.
func TestNamedFilesAreThoseBesideTheImage(t *testing.T) {
	root, follow := t.TempDir(), Options{FollowBacking: true}
	want := bytes.Repeat([]byte{2}, 64<<10)
	for vm, content := range map[string][]byte{"one": bytes.Repeat([]byte{1}, len(want)), "two": want} {
		t.Chdir(filepath.Dir(saveIn(t, filepath.Join(root, vm), "raw", content)))
		through(t, `set -e
			qemu-img convert -O qcow2 -o data_file=disk.data raw disk.qcow2
			qemu-img convert -O vmdk -o subformat=monolithicFlat raw disk.vmdk
			qemu-img create -f qcow2 -F qcow2 -b disk.qcow2 overlay.qcow2
			qemu-img create -f qcow2 -F raw -b 'json:{"file":{"driver":"file","filename":"raw"}}' json.qcow2
			gzip -k disk.qcow2`, nil)
	}
	t.Chdir(root)
	through(t, `set -e
		qemu-img convert -O qcow2 -o data_file=two/typed.data two/raw two/typed.qcow2
		qemu-img create -f qcow2 -u -F qcow2 -b two/overlay.qcow2 top.qcow2 64K
		ln -s two/overlay.qcow2 link.qcow2
		ln -s ../two/disk.qcow2 one/link.qcow2`, nil)
	t.Chdir("one")
	for _, path := range []string{"two/disk.qcow2", "two/disk.vmdk", "two/overlay.qcow2", "two/json.qcow2", "two/disk.qcow2.gz", "two/typed.qcow2", "top.qcow2", "link.qcow2"} {
		expectContent(t, "../"+path, follow, want)
	}
	expectWarnings(t, open(t, "link.qcow2", follow), `two/disk.data" may be the one`)
	if parts := open(t, "../top.qcow2", follow).Parts; len(parts) != 1 || !SameFile(parts[0], "../two/disk.data") {
		t.Errorf("the parts are %q", parts)
	}

	image := load(t, "../two/disk.qcow2")
	expectRefusal(t, piped(t, image), follow, fault.Invalid, "beside it")
	expectRefusal(t, saveIn(t, ".", "two.tar", tarOf(t, member{"disk.qcow2", image})), follow, fault.Invalid, "beside it")
	check(t, os.Remove("../two/disk.data"))
	expectRefusal(t, "../two/disk.qcow2", follow, fault.NotFound, "data file is missing")
	expectRefusal(t, "../top.qcow2", follow, fault.NotFound, "data file is missing")
}

func TestLoopOfBackingFilesIsRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for n := range 2 {
		qemuImg(t, "create", "-f", "qcow2", "-u", "-F", "qcow2", "-b", fmt.Sprint(1-n), fmt.Sprint(dir, "/", n), "1M")
	}
	expectRefusal(t, dir+"/0", Options{FollowBacking: true}, fault.Invalid, "loop")
}

func TestBackingFileOfUnrecordedFormat(t *testing.T) {
	t.Parallel()
	disk, dir := smallDisk(), t.TempDir()
	qemuImg(t, "create", "-f", "qcow2", "-u", "-F", "raw", "-b", "base", dir+"/x", fmt.Sprint(len(disk)))
	const formatExtension, unknownExtension = "\xe2\x79\x2a\xca", "\x01\x02\x03\x04"
	overlay := saveIn(t, dir, "x", bytes.Replace(load(t, dir+"/x"), []byte(formatExtension), []byte(unknownExtension), 1))
	for _, format := range []string{"raw", "qcow2", "qed", "vmdk"} {
		saveIn(t, dir, "base", convert(t, save(t, "raw", disk), "-O "+format))
		expectContent(t, overlay, Options{FollowBacking: true}, disk)
	}
}
