package diskimage

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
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
	for _, c := range [][2]string{
		{"\n", "\r\n"}, {"\n", "\r"}, {"# Disk", "\xef\xbb\xbf# Disk"}, {" FLAT ", "\tFLAT\t"}, {"RW ", "  RW  "},
		{"description", `RW 1 FLAT "old.vmdk" 0`}, {"RW 2048", "RDONLY 2048"}, {"RW 2048 FLAT", "\u00a0rw\u00a002048 flat"},
		{"RW 4099", "\nRW 4099"}, {`.vmdk" 0`, `.vmdk"`}, {`" 8`, `" 8 # moved`}, {"=", " = "}, {"d-f001", "D-F001"},
		{"twoGbMaxExtentFlat", "vmfsThin"}, {`FLAT "d-f001.vmdk" 0`, `VMFS "d-f001.vmdk"`}, {"CID=1234abcd\nparentCID=ffffffff\n", ""},
	} {
		expectContent(t, edit(c[0], c[1]), Options{}, content)
	}
	if warnings := strings.Join(open(t, edit("d-f001", "D-F001"), Options{}).Warnings, " "); !strings.Contains(warnings, "no other disk's") {
		t.Errorf("a name in another case gets the warnings %q", warnings)
	}
	for _, encoding := range []string{"UTF-16", "UTF-16BE", "UTF-32"} {
		expectContent(t, edit(twoExtents, string(through(t, "iconv -t "+encoding, []byte(twoExtents)))), Options{}, content)
	}
	for _, c := range []struct {
		from, to string
		kind     fault.Kind
		words    string
	}{
		{"RW 2048", "NOACCESS 2048", fault.Invalid, "NOACCESS 2048"},
		{"RW 2048", "WR 2048", fault.Invalid, "WR 2048"},
		{"2048 FLAT", "2,048 FLAT", fault.Invalid, "2,048"},
		{`FLAT "d-f001.vmdk" 0`, "ZERO", fault.Invalid, "2048 ZERO"},
		{`"d-f001.vmdk"`, "“d-f001.vmdk”", fault.Invalid, "cannot read its extent"},
		{"0\nRW 4099", "0 RW 4099", fault.Invalid, "cannot read its extent"},
		{`" 8`, "\"\n8", fault.Invalid, "cannot read its extent"},
		{`" 8`, "\"\n 8 # moved", fault.Invalid, "cannot read its extent"},
		{`" 8`, `" 8 RW 8 ZERO`, fault.Invalid, "cannot read its extent"},
		{"8\n\nddb.adapterType = \"ide\"\n", "", fault.Damaged, "ends within an extent"},
		{`" 8`, `" 0x8`, fault.Invalid, "cannot read its extent"},
		{"=ffffffff", "=0badcafe", fault.Invalid, "delta disk"},
		{"f001", "f003", fault.NotFound, "d-f003.vmdk"},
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

// A copy from Windows has its names in UTF-8, and its descriptor as it was.
func TestNamesInADescriptorAreDecoded(t *testing.T) {
	t.Parallel()
	disk, dir := smallDisk(), filepath.Join(t.TempDir(), `the "old" host`)
	write := func(name string, content []byte) string { return saveIn(t, dir, name, content) }
	write("Büro-flat.vmdk", disk)
	write("Büro.vmdk", fmt.Appendf(nil, "encoding=\"windows-1252\"\nCID=1234abcd\ncreateType=\"vmfsThin\"\nRW %d VMFS \"B\xfcro-flat.vmdk\"\n", len(disk)/smallSector))
	expectContent(t, dir+"/Büro.vmdk", Options{}, disk)

	qemuImg(t, "create", "-f", "vmdk", dir+"/delta-s001.vmdk", fmt.Sprint(len(disk)))
	delta := fmt.Sprintf("encoding=\"windows-1252\"\nparentCID=1234abcd\ncreateType=\"custom\"\nparentFileNameHint = \"b\xfcro.vmdk\"\nRW %d SPARSE \"delta-s001.vmdk\"\n", len(disk)/smallSector)
	follow := Options{FollowBacking: true}
	expectContent(t, write("delta.vmdk", []byte(delta)), follow, disk)
	expectRefusal(t, write("x.vmdk", []byte(strings.Replace(delta, "parentCID", "#", 1))), follow, fault.Invalid, "whether it is a delta")
	expectRefusal(t, write("x.vmdk", []byte(strings.Replace(delta, "RW ", "RW 1", 1))), follow, fault.Invalid, "not of the sizes")

	write("BÜRO.vmdk", nil)
	expectRefusal(t, dir+"/delta.vmdk", follow, fault.NotFound, "büro.vmdk")
}

func TestExtentCannotNameOtherFiles(t *testing.T) {
	t.Parallel()
	const text = "CID=1\nparentCID=ffffffff\ncreateType=\"vmfs\"\nRW 8 %s %q\n"
	dir, header := t.TempDir(), make([]byte, smallSector)
	assert.Must(binary.Encode(header, binary.LittleEndian, vmdkHeader{Magic: [4]byte([]byte(vmdkSparseMagic)), Version: 1, DescriptorStart: 1}))
	saveIn(t, dir, "inner.vmdk", padded(fmt.Appendf(header, text, "VMFS", save(t, "private", smallDisk()))))
	expectRefusal(t, saveIn(t, dir, "x.vmdk", fmt.Appendf(nil, text, "SPARSE", "inner.vmdk")), Options{}, fault.Invalid, "another descriptor")
}
