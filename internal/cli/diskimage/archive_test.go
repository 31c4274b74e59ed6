package diskimage

import (
	"archive/tar"
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/partitioned"
)

type member struct {
	name    string
	content []byte
}

var ovf = member{"vm.ovf", []byte(`<?xml version="1.0"?><Envelope/>`)}

func tarOf(t *testing.T, members ...member) []byte {
	t.Helper()
	var packed bytes.Buffer
	w := tar.NewWriter(&packed)
	for _, m := range members {
		check(t, w.WriteHeader(&tar.Header{Name: m.name, Size: int64(len(m.content))}))
		assert.Must(w.Write(m.content))
	}
	check(t, w.Close())
	return packed.Bytes()
}

// bothPasses runs test on an archive that can be skipped through, and on one that cannot.
func bothPasses(t *testing.T, archive []byte, test func(path string)) {
	t.Helper()
	test(save(t, "x.ova", archive))
	test(save(t, "x.tgz", through(t, "gzip -1", archive)))
}

func TestOVAGivesItsDisk(t *testing.T) {
	t.Parallel()
	disk := smallDisk()
	vmdk := convert(t, save(t, "raw", disk), "-O vmdk -o subformat=streamOptimized")
	others := []member{{"tools.iso", disk}, {"vm.nvram", disk}, {"._vm.vmdk", disk}, {"vm.vmdk.sha256", []byte("e3b0  vm.vmdk\n")}, {"empty.img", nil}}
	expectContent(t, save(t, "x.ova", tarOf(t, append(others, ovf, member{"vm.vmdk", vmdk})...)), Options{}, disk)
	expectContent(t, piped(t, tarOf(t, append([]member{ovf, {"vm.vmdk.gz", through(t, "gzip", vmdk)}}, others...)...)), Options{}, disk)
}

func TestSparseTarNeedsNoCopy(t *testing.T) {
	t.Parallel()
	disk, dir := append(smallDisk(), make([]byte, 1<<20)...), t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "disk.raw"), smallDisk(), 0o600))
	check(t, os.Truncate(filepath.Join(dir, "disk.raw"), int64(len(disk))))
	for _, format := range []string{"oldgnu", "posix"} {
		bothPasses(t, through(t, fmt.Sprintf("tar -Sc --format=%s -C %q .", format, dir), nil), func(path string) {
			var count int
			expectContent(t, path, copies(&count), disk)
			assert.Equal(t, "copies", count, 0)
		})
	}
}

func TestSeveralDisksNeedAChoice(t *testing.T) {
	t.Parallel()
	first, second := smallDisk(), bytes.Repeat([]byte{2}, 4096)
	archive := tarOf(t, ovf, member{"a.img", first}, member{"./dir/b.raw", second}, member{"odd", second})
	bothPasses(t, archive, func(path string) {
		expectRefusal(t, path, Options{}, fault.Invalid, `2 disks; choose one with --disk: "a.img", "dir/b.raw"`)
		expectRefusal(t, path, Options{Disk: "c.img"}, fault.NotFound, `"a.img", "dir/b.raw"`)
		expectContent(t, path, Options{Disk: "a.img"}, first)
		expectContent(t, path, Options{Disk: "./dir/b.raw"}, second)
		expectContent(t, path, Options{Disk: "odd"}, second)
	})
	_, err := Open(t.Context(), save(t, "x.ova", archive), Options{})
	expectError(t, err, fault.Invalid, "2 disks") // before either is read

	many := make([]member, 40)
	for i := range many {
		many[i] = member{fmt.Sprint("file", i), second}
	}
	for words, members := range map[string][]member{
		`"file31", and 8 more`: many,
		"no files":             {{"dir/", nil}},
		"within an archive":    {{"a.img", archive}},
	} {
		expectRefusal(t, save(t, "x", tarOf(t, members...)), Options{}, fault.Invalid, words)
	}
	expectRefusal(t, save(t, "x", tarOf(t, member{"a.img", first}, member{"a.img", second})), Options{Disk: "a.img"}, fault.Invalid, "2 files named")
	for _, content := range [][]byte{first, through(t, "gzip", first)} {
		expectRefusal(t, save(t, "x", content), Options{Disk: "a.img"}, fault.Invalid, "nothing to choose from")
	}
}

func TestCutArchiveIsRefused(t *testing.T) {
	t.Parallel()
	const closingMark = 1024
	first := member{"a.img", smallDisk()}
	betweenDisks := len(tarOf(t, first)) - closingMark
	archive := tarOf(t, first, member{"b.img", smallDisk()})
	for _, length := range []int{600, betweenDisks - 1, betweenDisks, betweenDisks + 100, len(archive) - closingMark - 1, len(archive) - closingMark} {
		bothPasses(t, archive[:length], func(path string) { expectRefusal(t, path, Options{Disk: "a.img"}, fault.Damaged, "truncated") })
	}
	// The compression's checksum lies far beyond the closing mark.
	packed := through(t, "gzip", append(tarOf(t, first), make([]byte, 2*headBytes)...))
	packed[len(packed)-5]++
	expectRefusal(t, save(t, "x", packed), Options{}, fault.Damaged, "checksum")
}

func TestDataAfterAnArchiveIsNotDropped(t *testing.T) {
	t.Parallel()
	disk := smallDisk()
	joined := append(tarOf(t, member{"a.img", disk}), tarOf(t, member{"b.img", disk})...)
	bothPasses(t, joined, func(path string) {
		expectRefusal(t, path, Options{}, fault.Invalid, "data follows")
		expectContent(t, path, Options{Disk: "a.img"}, disk)
	})
}

func TestManifestIsChecked(t *testing.T) {
	t.Parallel()
	whole, damaged := member{"a b.img", smallDisk()}, member{"a b.img", smallDisk()}
	damaged.content[100_000]++
	before := member{"vm.mf", fmt.Appendf(nil, "SHA256(vm.ovf)= 00\nSHA256(a b.img)= %x\n", sha256.Sum256(whole.content))}
	after := member{"vm.mf", fmt.Appendf(nil, "SHA1 (a b.img) = %X\r\n", sha1.Sum(whole.content))}
	openssl := member{"vm.mf", fmt.Appendf(nil, "\ufeffSHA2-256(a b.img)= %x\n", sha256.Sum256(whole.content))}
	another := member{"other/vm.mf", []byte("SHA1(a b.img)= 00\n")}
	for _, ova := range []func(disk member) []byte{
		func(disk member) []byte { return tarOf(t, ovf, openssl, disk) },
		func(disk member) []byte { return tarOf(t, ovf, before, disk, another) },
		func(disk member) []byte { return tarOf(t, another, disk, after) },
		func(disk member) []byte { return tarOf(t, ovf, before, disk) },
		func(disk member) []byte { return tarOf(t, ovf, disk, after) },
	} {
		bothPasses(t, ova(whole), func(path string) { expectContent(t, path, Options{}, whole.content) })
		bothPasses(t, ova(damaged), func(path string) { expectRefusal(t, path, Options{}, fault.Damaged, "manifest") })
	}
}

func TestDiskThatComesFirstIsChecked(t *testing.T) {
	t.Parallel()
	wrong := member{"vm.mf", []byte("SHA1(a.img)= 00\nSHA1(a.vmdk)= 00\n")}
	vmdk := convert(t, save(t, "raw", smallDisk()), "-O vmdk")
	expectRefusal(t, piped(t, tarOf(t, member{"a.vmdk", vmdk}, wrong, ovf)), Options{}, fault.Damaged, "manifest")
	raw := tarOf(t, member{"a.img", smallDisk()}, wrong, ovf)
	expectRefusal(t, save(t, "x.ova", raw), Options{}, fault.Damaged, "manifest")
	expectRefusal(t, piped(t, raw), Options{}, fault.Invalid, "too late")
}

// warningsOf returns the image once all of it has been read. It must hold want.
func warningsOf(t *testing.T, path string, want []byte) *Image {
	t.Helper()
	expectContent(t, path, Options{}, want)
	image := open(t, path, Options{})
	check(t, image.Content(func(int64, []byte) error { return nil }))
	return image
}

func partitionedDisk() []byte {
	disk := smallDisk()
	partitioned.MBR(disk, linux(8, 8))
	return disk
}

func TestManifestIsReadInEveryForm(t *testing.T) {
	t.Parallel()
	whole, altered := member{"d.img", partitionedDisk()}, member{"d.img", partitionedDisk()}
	altered.content[100_000]++
	sum := sha256.Sum256(whole.content)
	usual := fmt.Appendf(nil, "SHA256(vm.ovf)= 00\nSHA256(d.img)= %x\n", sum)
	forms := [][]byte{
		through(t, "iconv -t UTF-16", usual), through(t, "iconv -t UTF-16LE", usual), bytes.ToLower(usual),
		bytes.ReplaceAll(usual, []byte("\n"), []byte("\r")),
		append(bytes.Repeat([]byte("SHA1(other)= 00\n"), 5000), usual...),
		fmt.Appendf(nil, "MD5 (d.img) = %x", md5.Sum(whole.content)),
		fmt.Appendf(nil, "%x  d.img\n", sha512.Sum384(whole.content)),
	}
	for _, form := range []string{"%x  d.img", "%X *./d.img", " SHA-256  ( d.img )\t=  %x ", `SHA256(C:\export\D.IMG)= %x`, "SHA1(old/d.img)= 00\nSHA256(d.img)= %x"} {
		forms = append(forms, fmt.Appendf(nil, form, sum))
	}
	for _, form := range forms {
		expectWarnings(t, warningsOf(t, save(t, "x.ova", tarOf(t, ovf, whole, member{"vm.mf", form})), whole.content))
		expectRefusal(t, save(t, "x.ova", tarOf(t, ovf, member{"vm.mf", form}, altered)), Options{}, fault.Damaged, "manifest")
	}
}

func TestDiskThatTheManifestLeavesOutGetsAWarning(t *testing.T) {
	t.Parallel()
	disk := member{"d.img", partitionedDisk()}
	for text, words := range map[string]string{
		"":                     `"vm.mf" does not cover it`,
		"SHA256(e.img)= 00\n":  `"vm.mf" does not cover it`,
		"BLAKE3(d.img)= 00\n":  `"BLAKE3(d.img)= 00" of the archive's manifest cannot be read`,
		"SHA256(d.img)= 0O\n":  "cannot be read",
		"SHA3-256(d.img)= 0\n": "cannot be read",
	} {
		bothPasses(t, tarOf(t, ovf, member{"vm.mf", []byte(text)}, disk), func(path string) {
			expectWarnings(t, warningsOf(t, path, disk.content), words)
		})
	}
	late := through(t, "gzip", tarOf(t, ovf, disk, member{"vm.mf", []byte("MD5(d.img)= 00")}))
	expectWarnings(t, warningsOf(t, save(t, "x", late), disk.content), "MD5 too late")
	expectWarnings(t, warningsOf(t, save(t, "x", tarOf(t, ovf, disk)), disk.content))
}

func TestChunksAreJoined(t *testing.T) {
	t.Parallel()
	disk := partitionedDisk()
	split := func(name string, content []byte) (chunks []member, sums member) {
		sums.name = "vm.mf"
		for part := range slices.Chunk(content, len(content)/3+1) {
			chunks = append(chunks, member{fmt.Sprintf("%s.%09d", name, len(chunks)), part})
			sums.content = fmt.Appendf(sums.content, "SHA1(%s)= %x\n", chunks[len(chunks)-1].name, sha1.Sum(part))
		}
		return chunks, sums
	}
	v, vSums := split("d.vmdk.gz", through(t, "gzip", convert(t, save(t, "raw", disk), "-O vmdk -o subformat=streamOptimized")))
	c, sums := split("d.img", disk)
	wholeSum := member{"vm.mf", fmt.Appendf(nil, "SHA1(d.img)= %x\n", sha1.Sum(disk))}
	for _, members := range [][]member{{v[0], v[1], v[2], vSums}, c, {ovf, c[0], c[1], c[2], sums}, {wholeSum, c[0], c[1], c[2]}} {
		bothPasses(t, tarOf(t, members...), func(path string) { expectWarnings(t, warningsOf(t, path, disk)) })
	}
	bothPasses(t, tarOf(t, member{c[0].name, disk}), func(path string) { expectWarnings(t, warningsOf(t, path, disk), "last chunk") })
	two := slices.Concat(v, c)
	bothPasses(t, tarOf(t, two...), func(path string) {
		expectRefusal(t, path, Options{}, fault.Invalid, `2 disks; choose one with --disk: "d.vmdk.gz", "d.img"`)
		expectContent(t, path, Options{Disk: "d.img"}, disk)
		expectContent(t, path, Options{Disk: c[1].name}, padded(c[1].content))
	})
	altered := member{c[1].name, bytes.Repeat([]byte{1}, len(c[1].content))}
	for _, bad := range []struct {
		members []member
		kind    fault.Kind
		words   string
	}{
		{[]member{sums, c[0], altered, c[2]}, fault.Damaged, `"d.img.000000001" fails`},
		{[]member{wholeSum, c[0], altered, c[2]}, fault.Damaged, `"d.img" fails`},
		{[]member{sums, c[0], c[1]}, fault.Damaged, `lacks the chunk "d.img.000000002"`},
		{[]member{c[0], c[2]}, fault.Invalid, "does not follow"},
		{[]member{c[1], c[0], c[2]}, fault.Invalid, "does not follow"},
		{[]member{c[0], c[1], ovf, c[2]}, fault.Invalid, "does not follow"},
	} {
		bothPasses(t, tarOf(t, bad.members...), func(path string) { expectRefusal(t, path, Options{}, bad.kind, bad.words) })
	}
}
