package diskimage

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/base/fault"
)

const twoExtents = `# Disk DescriptorFile
version=1
CID=1234abcd
parentCID=ffffffff
createType="twoGbMaxExtentFlat"

# Extent description
RW 2048 FLAT "d-f001.vmdk" 0
RW 4099 FLAT "d-f002.vmdk" 8

ddb.adapterType = "ide"
`

// People edit descriptors, and QEMU passes over the lines that it does not like.
func TestEditedDescriptorsAreExactOrRefused(t *testing.T) {
	raw, content := sampleDisk(t)
	dir := filepath.Dir(raw)
	second := filepath.Join(dir, "d-f002.vmdk")
	check(t, os.WriteFile(filepath.Join(dir, "d-f001.vmdk"), content[:1<<20], 0o600))
	check(t, os.WriteFile(second, content[1<<20-4096:], 0o600))
	edit := func(from, to string) string {
		path := filepath.Join(dir, "d.vmdk")
		check(t, os.WriteFile(path, []byte(strings.ReplaceAll(twoExtents, from, to)), 0o600))
		return path
	}
	for from, to := range map[string]string{
		"\n": "\r\n", "# Disk": "\xef\xbb\xbf# Disk", " FLAT ": "\tFLAT\t", "RW ": "  RW  ", "description": `RW 1 FLAT "old.vmdk" 0`,
	} {
		expectContent(t, edit(from, to), Options{}, content)
	}
	for _, c := range []struct {
		from, to string
		kind     fault.Kind
		words    string
	}{
		{"RW 2048", "RDONLY 2048", fault.Invalid, "RDONLY 2048"},
		{"RW 2048", "rw 2048", fault.Invalid, "rw 2048"},
		{"RW 2048", "\u00a0RW 2048", fault.Damaged, "not the 2"},
		{"2048 FLAT", "2,048 FLAT", fault.Invalid, "2,048"},
		{"2048 FLAT", "2048 flat", fault.Invalid, "2048 flat"},
		{`FLAT "d-f001.vmdk" 0`, "ZERO", fault.Invalid, "2048 ZERO"},
		{`"d-f001.vmdk"`, "“d-f001.vmdk”", fault.Invalid, "cannot read its extent"},
		{"RW 4099", "\nRW 4099", fault.Damaged, "no empty line"}, // QEMU takes the extent twice
		{"\n", "\r", fault.Invalid, "end in CR"},
		{"=ffffffff", "=0badcafe", fault.Invalid, "delta disk"},
		{"f001", "f003", fault.Damaged, "d-f003.vmdk"},
	} {
		expectRefusal(t, edit(c.from, c.to), Options{}, c.kind, c.words)
	}
	expectRefusal(t, second, Options{}, fault.Invalid, "one part of a VMDK")
	check(t, os.Truncate(second, 4099*512)) // long enough, but for the offset
	expectRefusal(t, edit("", ""), Options{}, fault.Damaged, "truncated")
}

func TestPartsOfAVMDKAreNoDisks(t *testing.T) {
	raw, content := sampleDisk(t)
	dir := filepath.Dir(raw)
	whole, part := filepath.Join(dir, "d.vmdk"), filepath.Join(dir, "d-s001.vmdk")
	qemuImg(t, "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat=twoGbMaxExtentSparse", raw, whole)
	expectContent(t, whole, Options{}, content)
	if parts := open(t, whole, Options{}).Parts; !slices.Equal(parts, []string{part}) {
		t.Errorf("the parts are %q", parts)
	}
	for _, path := range []string{part, save(t, "x", padded([]byte("COWD\x01"))), save(t, "x", padded([]byte("\xbe\xba\xfe\xca")))} {
		expectRefusal(t, path, Options{}, fault.Invalid, "one part of a VMDK")
	}
}

func TestVMDKDeltaNeedsItsParent(t *testing.T) {
	raw, content := sampleDisk(t)
	parent := convert(t, raw, "-O vmdk")
	base := save(t, "base.vmdk", parent)
	delta := filepath.Join(filepath.Dir(base), "delta.vmdk")
	qemuImg(t, "create", "-f", "vmdk", "-F", "vmdk", "-b", "base.vmdk", delta)
	follow := Options{FollowBacking: true}
	expectRefusal(t, delta, Options{}, fault.Invalid, "--follow-backing")
	expectContent(t, delta, follow, content)

	orphan := bytes.Replace(load(t, delta), []byte("parentFileNameHint"), []byte("parentfilenamehint"), 1)
	expectRefusal(t, save(t, "orphan.vmdk", orphan), follow, fault.Invalid, "delta disk")

	parent[regexp.MustCompile(`\nCID=`).FindIndex(parent)[1]+1] = ' ' // as good as a new ID
	check(t, os.WriteFile(base, parent, 0o600))
	expectRefusal(t, delta, follow, fault.Damaged, "has changed")
}
