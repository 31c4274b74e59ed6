package diskimage

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/testkit/assert"
)

var check = assert.OK

func qemuImg(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.Command("qemu-img", args...).CombinedOutput(); err != nil {
		t.Fatalf("qemu-img %q: %v: %s", args, err, out)
	}
}

// sampleDisk writes a disk that has holes, data that compresses, and a size
// that is no multiple of a block. Its name is awkward for QEMU's options.
func sampleDisk(t *testing.T) (path string, content []byte) {
	t.Helper()
	content = make([]byte, 3<<20+1536)
	random := rand.New(rand.NewPCG(1, 2))
	for _, run := range [][2]int{{0, 70_000}, {1 << 20, 1<<20 + 300_000}, {len(content) - 200_000, len(content)}} {
		for i := run[0]; i < run[1]; i++ {
			content[i] = byte(random.IntN(16) + 1)
		}
	}
	path = filepath.Join(t.TempDir(), "my disk, v1:a")
	check(t, os.WriteFile(path, content, 0o600))
	return path, content
}

func read(t *testing.T, path string, options Options) ([]byte, error) {
	t.Helper()
	image, err := Open(t.Context(), path, options)
	if err != nil {
		return nil, err
	}
	defer image.Close()
	content := make([]byte, 0, max(image.Size, 0))
	growTo := func(size int64) { content = append(content, make([]byte, size-int64(len(content)))...) }
	announced := image.Size
	err = image.Content(func(offset int64, data []byte) error {
		if offset%extent.BlockSize != 0 && len(data) > 0 {
			t.Errorf("an extent begins at %d", offset)
		}
		growTo(offset)
		content = append(content, data...)
		return nil
	})
	if announced != extent.UnknownSize {
		growTo(announced)
	}
	return content, err
}

func expectContent(t *testing.T, path string, options Options, want []byte) {
	t.Helper()
	got, err := read(t, path, options)
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%s holds other bytes (%d, want %d)", path, len(got), len(want))
	}
}

func expectRefusal(t *testing.T, path string, options Options, kind fault.Kind, words string) {
	t.Helper()
	_, err := read(t, path, options)
	expectError(t, err, kind, words)
}

// Every format reads back whole, and none does with its end cut off, which
// QEMU alone would often take for zeros.
func TestFormats(t *testing.T) {
	for name, flags := range map[string]string{
		"qcow2":                "-O qcow2",
		"qcow2 small clusters": "-O qcow2 -o cluster_size=512",
		"qcow2 compressed":     "-O qcow2 -c",
		"qcow2 preallocated":   "-O qcow2 -o preallocation=metadata",
		"vmdk":                 "-O vmdk",
		"vmdk compressed":      "-O vmdk -o subformat=streamOptimized",
		"vhdx":                 "-O vhdx -o block_size=1M",
		"vdi":                  "-O vdi",
		"vhd":                  "-O vpc -o force_size=on",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			raw, content := sampleDisk(t)
			path := raw + ".img"
			qemuImg(t, append(append([]string{"convert", "-f", "raw"}, strings.Fields(flags)...), raw, path)...)
			expectContent(t, path, Options{}, content)

			file := load(t, path)
			expectContent(t, path, Options{Format: Raw}, padded(file))
			// Past the last data, some formats have only padding or a footer.
			used := len(bytes.TrimRight(file[:len(file)-1024], "\x00"))
			for _, length := range []int{used - 100, used * 9 / 10, used / 2, used / 10, 100} {
				check(t, os.Truncate(path, int64(length)))
				expectRefusal(t, path, Options{}, fault.Damaged, "truncated")
			}
		})
	}
}

func TestRawIsPaddedToASector(t *testing.T) {
	path := filepath.Join(t.TempDir(), "odd")
	check(t, os.WriteFile(path, []byte("abc"), 0o600))
	expectContent(t, path, Options{}, append([]byte("abc"), make([]byte, 509)...))
}

func TestOtherFilesAreReadOnlyWhenAllowed(t *testing.T) {
	other, content := sampleDisk(t)
	dir := filepath.Dir(other)
	base := filepath.Join(dir, "base")
	check(t, os.Rename(other, base))
	check(t, os.Symlink(base, filepath.Join(dir, "link.vmdk")))
	descriptor := func(extent string) func(string) {
		return func(path string) {
			const format = "# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff\ncreateType=\"monolithicFlat\"\nRW %d FLAT %q 0\n"
			check(t, os.WriteFile(path, fmt.Appendf(nil, format, len(content)/512, extent), 0o600))
		}
	}
	for name, create := range map[string]func(path string){
		"backing file": func(path string) { qemuImg(t, "create", "-f", "qcow2", "-F", "raw", "-b", base, path) },
		"data file": func(path string) {
			qemuImg(t, "convert", "-O", "qcow2", "-o", "data_file="+filepath.Join(dir, "data"), base, path)
		},
		"distant extent": descriptor(base),
		"sibling extent": descriptor("base"),
		"linked extent":  descriptor("link.vmdk"),
	} {
		path := filepath.Join(dir, name)
		create(path)
		expectRefusal(t, path, Options{}, fault.Invalid, "--follow-backing")
		expectContent(t, path, Options{FollowBacking: true}, content)
	}
	check(t, os.Remove(base))
	expectRefusal(t, filepath.Join(dir, "backing file"), Options{FollowBacking: true}, fault.NotFound, "backing file is missing")
}

func TestVMDKReadsItsOwnExtents(t *testing.T) {
	raw, content := sampleDisk(t)
	dir := filepath.Dir(raw)
	qemuImg(t, "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat=monolithicFlat", raw, filepath.Join(dir, "a b.vmdk"))
	expectContent(t, filepath.Join(dir, "a b.vmdk"), Options{}, content)
	check(t, os.Truncate(filepath.Join(dir, "a b-flat.vmdk"), 1<<20))
	expectRefusal(t, filepath.Join(dir, "a b.vmdk"), Options{}, fault.Damaged, "truncated")
}

func TestWhatIsNoImageIsRefused(t *testing.T) {
	dir := t.TempDir()
	file := func(name, content string) string { return save(t, name, []byte(content)) }
	expectRefusal(t, filepath.Join(dir, "absent"), Options{}, fault.NotFound, "no such file")
	expectRefusal(t, dir, Options{}, fault.Invalid, "not a file")
	expectRefusal(t, piped(t, nil), Options{}, fault.Damaged, "empty")
	expectRefusal(t, file("empty", ""), Options{}, fault.Damaged, "empty")
	expectRefusal(t, file("packed", "\xfd7zXZ\x00data"), Options{}, fault.Damaged, "xz")
	expectRefusal(t, file("plain", "data"), Options{Format: QCOW2}, fault.Damaged, "not qcow2")
	expectRefusal(t, file("stray NUL", "# Disk DescriptorFile\n\x00version=1\n"), Options{}, fault.Damaged, "not vmdk")

	busy := filepath.Join(dir, "busy")
	qemuImg(t, "create", "-f", "qcow2", busy, "1M")
	writer, err := openNBD(t.Context(), &layer{Filename: busy, Format: QCOW2})
	check(t, err)
	defer writer.Close()
	expectRefusal(t, busy, Options{}, fault.Conflict, "shut its VM down")
}

func TestOutputAppearsOnlyWhenWhole(t *testing.T) {
	for _, format := range []Format{Raw, QCOW2} {
		_, content := sampleDisk(t)
		dir := t.TempDir()
		path := filepath.Join(dir, "out, 1")
		write := func() *Output {
			output, err := Create(t.Context(), path, int64(len(content)), OutputOptions{Format: format})
			check(t, err)
			check(t, extent.SkipZeros(output.Write)(0, content))
			return output
		}
		abandoned := write()
		expectEmpty(t, dir) // so a kill would leave nothing
		abandoned.Discard()
		expectEmpty(t, dir)
		output := write()
		check(t, output.Commit())
		output.Discard()
		expectContent(t, path, Options{Format: format}, content)
		var stat unix.Stat_t
		check(t, unix.Stat(path, &stat))
		if stat.Blocks*512 > int64(len(content))/2 {
			t.Errorf("the %s image takes %d bytes; it should be sparse", format, stat.Blocks*512)
		}
		if _, err := Create(t.Context(), path, 512, OutputOptions{Format: format}); fault.KindOf(err) != fault.Conflict {
			t.Errorf("writing over an image gave %v", err)
		}
	}
}
